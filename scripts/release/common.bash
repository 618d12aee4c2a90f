#!/usr/bin/env bash
# What the steps of a release share. Each reads and writes the folder $DIST, by default target/dist.
# shellcheck disable=SC2034
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
version=$("$root/scripts/release/version")
mkdir -p "${DIST:=$root/target/dist}"
dist=$(cd "$DIST" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

fail() {
  echo "$*" >&2
  exit 1
}

# archive NAME FOLDER: packs that folder of $scratch as $dist/NAME, and prints its path.
archive() {
  # Without this, macOS adds a ._ file beside each.
  COPYFILE_DISABLE=1 tar --create --gzip --file "$dist/$1" --directory "$scratch" "$2"
  echo "$dist/$1"
}
