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
