import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { describeError, errorCode } from '../base/errors.ts';

/** Writes this process's id, and removes the file at the exit unless a successor has written its own by then. */
export function writePidFile(path: string): void {
  const text = `${process.pid}\n`;
  try {
    writeFileSync(path, text);
  } catch (error) {
    throw new Error(`--pid-file: cannot write ${path} (${errorCode(error) ?? describeError(error)})`);
  }
  process.once('exit', () => {
    try {
      if (readFileSync(path, 'utf8') === text) rmSync(path);
    } catch {
      // Someone has removed it, or its folder is read-only. Neither should change the exit status.
    }
  });
}
