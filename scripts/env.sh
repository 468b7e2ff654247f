# shellcheck shell=bash
# Sourced by the other scripts: makes .venv on first use and puts it first on PATH.
# Set EXTRAS (for example "[dev]") beforehand to install more than the package needs.

ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

find_python() {
    for candidate in "${PYTHON:-python3}" python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "bandsplice needs Python 3.11 or later; set PYTHON to one" >&2
    return 1
}

stamp="$ROOT/.venv/.installed${EXTRAS:-}"
if ! cmp -s "$ROOT/pyproject.toml" "$stamp"; then
    echo "Installing bandsplice into $ROOT/.venv" >&2
    if [ ! -x "$ROOT/.venv/bin/pip" ]; then
        python="$(find_python)"
        "$python" -m venv "$ROOT/.venv"
    fi
    "$ROOT/.venv/bin/pip" install --quiet --editable "$ROOT${EXTRAS:-}" >&2
    cp "$ROOT/pyproject.toml" "$stamp"
fi
export PATH="$ROOT/.venv/bin:$PATH"
