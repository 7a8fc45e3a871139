// Reads the files that ship with the package.

import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { getAsset, isSea } from 'node:sea';
import { fileURLToPath } from 'node:url';
import fs from 'fs-extra';

// The standalone binary carries these files inside itself; see scripts/build-binary.ts.

function packagePath(name: string): string {
  return fileURLToPath(new URL(`../../${name}`, import.meta.url));
}

/** The text of each file of `conf/`, by its path there. */
export function starterFiles(): Record<string, string> {
  if (isSea()) return JSON.parse(getAsset('conf.json', 'utf8'));
  const names = readdirSync(packagePath('conf'), { recursive: true, encoding: 'utf8' }).filter((name) =>
    /\.(?:any|yaml)$/.test(name),
  );
  return Object.fromEntries(names.sort().map((name) => [name, readFileSync(packagePath(`conf/${name}`), 'utf8')]));
}

/** The path of the shipped `dispatcher.any`, unpacked into `scratch` if need be. */
export function starterConfiguration(scratch: string): string {
  if (!isSea()) return packagePath('conf/dispatcher.any');
  for (const [name, text] of Object.entries(starterFiles())) fs.outputFileSync(join(scratch, 'conf', name), text);
  return join(scratch, 'conf/dispatcher.any');
}
