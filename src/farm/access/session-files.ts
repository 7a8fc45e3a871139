// The files in a `/sessionmanagement` directory. docs/formats.md describes them. No method throws.

import {
  accessSync,
  constants,
  existsSync,
  mkdirSync,
  readFileSync,
  type Stats,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { opendir } from 'node:fs/promises';
import { join } from 'node:path';
import { describeError, errorCode } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import { LONG_AGO_MS, unlinkIfPresent } from '../../cache/layout/disk.ts';

const OWN_FILE = /^[\da-f]{64}\.(?:session|guest|ended)$/;

export class SessionFiles {
  constructor(
    private readonly directory: string,
    private readonly notify: Notify,
  ) {}

  statsOf(file: string): Stats | undefined {
    return this.guard(() => statSync(file, { throwIfNoEntry: false }));
  }

  read(file: string): string | undefined {
    return this.guard(() => readFileSync(file, 'latin1'));
  }

  /** False unless the file now has these times. On a full disk it may have them and be empty. */
  write(file: string, text: string, usedAt: number, end: number): boolean {
    this.guard(() => {
      mkdirSync(this.directory, { recursive: true, mode: 0o700 });
      writeFileSync(file, text, { mode: 0o600 });
    });
    return this.date(file, usedAt, end);
  }

  date(file: string, usedAt: number, end: number): boolean {
    return this.succeeds(() => utimesSync(file, usedAt / 1000, end / 1000));
  }

  isWritable(file: string): boolean {
    return this.succeeds(() => accessSync(file, constants.W_OK));
  }

  refusesNewFiles(): boolean {
    return existsSync(this.directory) && !this.isWritable(this.directory);
  }

  /** A file that cannot be removed is dated as expired. False if that fails too. */
  remove(file: string): boolean {
    return this.succeeds(() => unlinkIfPresent(file)) || !existsSync(file) || this.date(file, LONG_AGO_MS, LONG_AGO_MS);
  }

  /** Removes our files that ended before `time`, and no other file. */
  async sweep(time: number): Promise<void> {
    try {
      for await (const { name } of await opendir(this.directory)) {
        const file = join(this.directory, name);
        if (OWN_FILE.test(name) && (this.statsOf(file)?.mtimeMs ?? 0) < time) unlinkIfPresent(file);
      }
    } catch (error) {
      this.report(error);
    }
  }

  private succeeds(step: () => void): boolean {
    return (
      this.guard(() => {
        step();
        return true;
      }) ?? false
    );
  }

  private guard<T>(step: () => T): T | undefined {
    try {
      return step();
    } catch (error) {
      this.report(error);
      return undefined;
    }
  }

  private report(error: unknown): void {
    if (errorCode(error) === 'ENOENT') return;
    this.notify('warn', `cannot keep sessions in ${this.directory}: ${describeError(error)}`, 'sessions');
  }
}
