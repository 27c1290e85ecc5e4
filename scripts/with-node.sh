#!/usr/bin/env bash
# Runs a command on another major version of Node: scripts/with-node.sh 22 npm test
set -euo pipefail
major=$1
shift
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

# The `node` package only fetches this one, in an install script that npm may not run.
package=node-$(node -p 'process.platform + "-" + process.arch')
npm install --prefix "$folder" --no-save --silent "$package@$major"
export PATH="$folder/node_modules/$package/bin:$PATH"
[[ $(node --version) == "v$major."* ]]
echo "On Node $(node --version)"
"$@"
