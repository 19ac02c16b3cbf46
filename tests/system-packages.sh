#!/bin/sh
# Installs the real parts that the tests run against, where that needs no password. A test whose
# part is absent skips, and says so.
set -eu
packages="chromium curl dcmtk dicom3tools docker-compose iproute2 jq nginx orthanc orthanc-dicomweb redis-server"

missing=""
for package in $packages; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q "ok installed" ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    # shellcheck disable=SC2086
    apt-get update -qq && DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends $missing >/dev/null && exit 0
    [ -z "${CI:-}" ] || exit 1
fi
echo "Some tests will skip. To run them all, on Debian: sudo apt-get install$missing"
