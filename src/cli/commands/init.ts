import { existsSync, lstatSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fs from 'fs-extra';
import type { Argv } from 'yargs';
import { printable } from '../../http/escape.ts';
import { starterFiles } from '../package-files.ts';

/** The path itself if it exists, else the nearest one above it that does. */
function nearestExisting(path: string): string {
  return existsSync(path) || dirname(path) === path ? path : nearestExisting(dirname(path));
}

function init(folder: string): void {
  const existing = nearestExisting(folder);
  if (!statSync(existing).isDirectory())
    throw new Error(`${existing} is a file, so nothing was written; name a folder`);
  const files = Object.entries(starterFiles()).map(([name, content]) => ({ path: join(folder, name), content }));
  const present = files.find(({ path }) => lstatSync(path, { throwIfNoEntry: false }));
  if (present) throw new Error(`${present.path} exists already, so nothing was written; name another folder`);
  for (const { path, content } of files) fs.outputFileSync(path, content, { flag: 'wx' });
  const quoted = (name: string): string =>
    printable(join(folder, name)).replace(/^.*[^\w./-].*$/, (path) => `'${path.replaceAll("'", "'\\''")}'`);
  process.stdout.write(`${files.map(({ path }) => `Wrote ${printable(path)}\n`).join('')}
Next:
  dispatchd test ${quoted('dispatcher.any')} ${quoted('tests.yaml')}
  dispatchd serve ${quoted('dispatcher.any')} --render localhost:4503
`);
}

export function addInit(cli: Argv): void {
  cli.command(
    'init [dir]',
    'Write the starter configuration, with a few tests',
    (parser) =>
      parser
        .positional('dir', { type: 'string', default: '.', describe: 'The folder to write into' })
        .example('$0 init dispatcher', 'Start a new site'),
    (flags) => init(flags.dir),
  );
}
