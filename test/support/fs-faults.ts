import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { onTestFinished, vi } from 'vitest';

/** Runs `hook` ahead of each call of a function of `fs`. */
export function before(name: string, hook) {
  const original = fs[name];
  vi.spyOn(fs, name).mockImplementation((...args) => {
    hook(...args);
    return original(...args);
  });
  syncBuiltinESMExports();
  onTestFinished(() => {
    vi.restoreAllMocks();
    syncBuiltinESMExports();
  });
}

export function failWith(code: string): never {
  throw Object.assign(new Error(code), { code });
}

/** Creates a folder and refuses to list or enter it, as another user's is refused. Modes would not stop root. */
export function makeClosedFolder(folder: string) {
  fs.mkdirSync(folder, { recursive: true });
  for (const name of ['accessSync', 'opendirSync', 'readdirSync'])
    before(name, (path) => path === folder && failWith('EACCES'));
}
