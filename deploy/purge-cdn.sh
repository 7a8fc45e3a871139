#!/bin/sh
# For /cdn { /edge { /type "command" /command "purge-cdn.sh" /keyHeader "…" } }. It gets the keys on standard input, one a line.
# Any exit status but 0 makes dispatchd try again later. Set one of these in dispatchd's environment:
#   CLOUDFRONT_DISTRIBUTION   the id of a distribution; needs the aws command and its credentials
#   AKAMAI_NETWORK            production or staging; needs the akamai command, its purge package and an .edgerc
set -euf

# Keys are letters and digits only, so splitting them into words is safe.
keys=$(cat)

if [ -n "${CLOUDFRONT_DISTRIBUTION:-}" ]; then
  set --
  for key in $keys; do set -- "$@" "#$key"; done
  exec aws cloudfront create-invalidation --distribution-id "$CLOUDFRONT_DISTRIBUTION" --paths "$@"
elif [ -n "${AKAMAI_NETWORK:-}" ]; then
  exec akamai purge invalidate "--$AKAMAI_NETWORK" --tag $keys
fi
echo 'Set CLOUDFRONT_DISTRIBUTION or AKAMAI_NETWORK.' >&2
exit 1
