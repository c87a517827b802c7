// Starts and ends of speech in live 16-bit mono PCM at 16 kHz, in Node.
//
//   npm install onnxruntime-web
//   torchepd export hybrid-live --streaming --segments -o step.onnx --sample-rate 16000
//   arecord -q -t raw -f S16_LE -r 16000 | node stream.mjs step.onnx

import { readFileSync } from "node:fs";
import { InferenceSession, Tensor, env } from "onnxruntime-web";

const RATE = 16000;

env.wasm.numThreads = 1; // a chunk is too little work to share
const session = await InferenceSession.create(readFileSync(process.argv[2]));
const [size, , stateSize] = session.inputMetadata.map((input) => input.shape[1]);
let state = new Tensor(new Float32Array(stateSize), [1, stateSize]);

async function push(bytes) {
  const samples = new Float32Array(size);
  const length = bytes.length >> 1;
  for (let at = 0; at < length; at++) samples[at] = bytes.readInt16LE(2 * at) / 32768;
  const chunk = new Tensor(samples, [1, size]);
  const results = await session.run({ chunk, lengths: new Tensor("int64", [length]), state });
  state = results.next_state;
  for (let at = 0; at < results.events.size; at += 3) {
    const [, isStart, sample] = results.events.data.subarray(at, at + 3);
    console.log(isStart ? "start" : "end", (Number(sample) / RATE).toFixed(3));
  }
}

let waiting = Buffer.alloc(0);
for await (const bytes of process.stdin) {
  waiting = Buffer.concat([waiting, bytes]);
  for (; waiting.length >= 2 * size; waiting = waiting.subarray(2 * size)) {
    await push(waiting.subarray(0, 2 * size));
  }
}
// A short chunk ends the stream. Once its last event has come, the state is zeros again.
await push(waiting);
while (state.data.some(Boolean)) await push(Buffer.alloc(0));
