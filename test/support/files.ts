import { mkdirSync, mkdtempSync, readdirSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, relative } from 'node:path';
import { onTestFinished } from 'vitest';

export function writeFiles(folder: string, files: Record<string, string | Buffer>) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
}

/** A folder with these files, removed when the test ends. */
export function folderWith(files: Record<string, string | Buffer> = {}) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'dispatchd-test-')));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  writeFiles(folder, files);
  return folder;
}

function entriesIn(folder: string) {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    return !entry.isDirectory() ? [entry] : path.endsWith('/.dispatchd/trash') ? [] : entriesIn(path);
  });
}

/** All files, but for the clock's mark, the invalidation record and the trash, which the server tends by itself. */
export function filesIn(folder: string) {
  return entriesIn(folder)
    .map((entry) => `/${relative(folder, join(entry.parentPath, entry.name))}`)
    .filter((name) => !/\/\.dispatchd\/(clock|invalidation)$/.test(name))
    .sort();
}

/** The cached bodies, without sidecars, statfiles and private files. */
export const bodiesIn = (docroot: string) =>
  filesIn(docroot).filter((name) => !/\.(h|ttl|stat)$|\/\.dispatchd\//.test(name));
