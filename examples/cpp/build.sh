#!/bin/sh
# Builds segments.cpp against the libtorch inside the installed torch wheel: sh build.sh [OUTPUT]
set -eu
torch=$("${PYTHON:-python}" -c "
from importlib.util import find_spec
print(find_spec('torch').submodule_search_locations[0])")
"${CXX:-g++}" -std=c++20 "$(dirname "$0")/segments.cpp" -o "${1:-segments}" \
    -isystem "$torch/include" -L "$torch/lib" -Wl,-rpath,"$torch/lib" -ltorch_cpu -lc10
