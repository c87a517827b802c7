// Prints the speech segments, in seconds, of raw 16-bit mono PCM on standard input.
//
//   torchepd export hybrid -o hybrid.pt
//   sh build.sh segments
//   ffmpeg -i talk.mp3 -f s16le -ac 1 -ar 16000 - | ./segments hybrid.pt

// These compile faster than <torch/script.h>, which would do as well.
#include <ATen/ops/from_blob.h>
#include <torch/csrc/jit/serialization/import.h>

#include <cstdint>
#include <cstdio>
#include <exception>
#include <vector>

int main(int argc, char** argv) {
  if (argc != 2) {
    std::fprintf(stderr, "usage: %s MODEL.pt < AUDIO.s16le\n", argv[0]);
    return 2;
  }
  std::vector<int16_t> pcm;
  int16_t block[4096];
  while (size_t count = std::fread(block, sizeof(int16_t), 4096, stdin)) {
    pcm.insert(pcm.end(), block, block + count);
  }
  try {
    torch::jit::Module detector = torch::jit::load(argv[1]);
    const double rate = detector.attr("sample_rate").toInt();
    at::Tensor waveforms = at::from_blob(pcm.data(), {1, int64_t(pcm.size())}, at::kShort);
    at::Tensor found = detector.run_method("segments", waveforms).toTensor();
    auto rows = found.accessor<int64_t, 2>();  // row, start sample, end sample
    for (int64_t i = 0; i < rows.size(0); ++i) {
      std::printf("%.3f %.3f\n", rows[i][1] / rate, rows[i][2] / rate);
    }
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s: %s\n", argv[1], error.what());
    return 1;
  }
}
