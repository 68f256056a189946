#!/bin/sh
# Creates .venv with the first Python of version 3.12 or newer that can make one.
set -u

if [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "The binary DOLFINx is for Linux x86-64. Elsewhere, use environment.yml with conda." >&2
    exit 1
fi
if ! command -v cc >/dev/null; then
    echo "DOLFINx compiles forms with a C compiler. Install one: apt-get install gcc" >&2
    exit 1
fi

versions="${PYENV_ROOT:-$HOME/.pyenv}/versions"
for python in "${PYTHON:-python3.12}" "$versions"/3.12*/bin/python python3.13 python3 python3.14 \
    "$versions"/3.*/bin/python; do
    if "$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
        exec "$python" -m venv .venv
    fi
done
echo "Found no Python 3.12 or newer with venv. Install one, with 'pyenv install 3.12' or" >&2
echo "'apt-get install python3-venv python3-dev', or name yours: make PYTHON=/path/to/python" >&2
exit 1
