// Lets `npm start`, `npm test` and an install from a git URL work on a fresh clone. Plain JavaScript: it runs before anything is installed.
import { execSync } from 'node:child_process';
import { existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';

const { npm_config_global: isGlobal, npm_config_global_prefix: prefix, _PACOTE_NO_PREPARE_: gitUrl } = process.env;

// npm builds a git URL by running `npm install` in a temporary clone, and hands `--global` down to it. That puts a link
// to the clone where the package is about to be unpacked, so the link is made a folder again. Whatever npm had already
// unpacked there is lost, which is why package.json bundles the dependencies.
if (gitUrl && isGlobal === 'true' && prefix) {
  const target = join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules/dispatchd');
  if (lstatSync(target, { throwIfNoEntry: false })?.isSymbolicLink() && realpathSync(target) === realpathSync('.')) {
    unlinkSync(target);
    mkdirSync(target);
  }
}

if (!existsSync(new URL('../node_modules/typescript', import.meta.url))) {
  // With an inherited `--global`, the compiler would not end up in this folder.
  execSync('npm ci --global=false --prefix . --include=dev --ignore-scripts --no-audit --no-fund', {
    stdio: 'inherit',
  });
}
