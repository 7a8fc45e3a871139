import { createHash } from 'node:crypto';
import { mkdirSync, utimesSync, writeFileSync } from 'node:fs';
import { opendir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Clock } from '../base/clock.ts';
import { describeError, errorCode } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { modifiedAt, unlinkIfPresent } from '../cache/disk.ts';
import type { SessionManagement } from '../config/any/model.ts';
import type { Reason } from '../http/journal.ts';
import type { Request } from '../http/message.ts';

const SESSION_FILE = /^[\da-f]{64}\.session$/;
const RENEW_AFTER_MS = 1000;

/** `/sessionmanagement`. A session is a file, shared by the workers, whose modification time is its end. */
export class Sessions {
  constructor(
    private readonly config: SessionManagement,
    /** A session that one farm's render accepted is no good for another's, even in the same directory. */
    private readonly farmName: string,
    private readonly clock: Clock,
    private readonly notify: Notify,
  ) {}

  /** Why the visitor may not read the cache. Changes nothing. */
  objection(request: Request): Reason | undefined {
    const credential = this.credentialOf(request);
    if (!credential) return 'no-credential';
    return (this.endOf(this.fileOf(credential)) ?? 0) > this.clock.now() ? undefined : 'no-session';
  }

  renew(request: Request): void {
    const file = this.fileOf(this.credentialOf(request) ?? '');
    const end = this.newEnd();
    if (end - (this.endOf(file) ?? end) >= RENEW_AFTER_MS) this.guard(() => utimesSync(file, end / 1000, end / 1000));
  }

  /** The render's answer opens or ends the session. */
  observe(request: Request, status: number): void {
    const credential = this.credentialOf(request);
    if (!credential) return;
    const file = this.fileOf(credential);
    if (status === 401 || status === 403) this.guard(() => unlinkIfPresent(file));
    if (status !== 200) return;
    const { encode, directory } = this.config;
    const bytes = Buffer.from(credential, 'latin1');
    const encoded = encode === 'md5' ? createHash('md5').update(bytes).digest('hex') : bytes.toString('hex');
    this.guard(() => {
      mkdirSync(directory, { recursive: true, mode: 0o700 });
      writeFileSync(file, `dispatchd-session 1 ${encode} ${encoded}\n`, { mode: 0o600 });
      utimesSync(file, this.newEnd() / 1000, this.newEnd() / 1000);
    });
  }

  /** Removes sessions that have ended, and no other file. */
  async sweep(): Promise<void> {
    try {
      for await (const { name } of await opendir(this.config.directory)) {
        const file = join(this.config.directory, name);
        // The margin spares a file that another worker has written and not yet dated.
        if (SESSION_FILE.test(name) && (this.endOf(file) ?? 0) < this.clock.now() - RENEW_AFTER_MS)
          unlinkIfPresent(file);
      }
    } catch (error) {
      this.complain(error);
    }
  }

  private credentialOf({ headers }: Request): string | undefined {
    const { from, name } = this.config.credential;
    return from === 'header' ? headers.get(name) : headers.cookie(name);
  }

  private fileOf(credential: string): string {
    const name = createHash('sha256').update(`${this.farmName}\n${credential}`).digest('hex');
    return join(this.config.directory, `${name}.session`);
  }

  private newEnd(): number {
    return this.clock.now() + this.config.timeoutSeconds * 1000;
  }

  private endOf(file: string): number | undefined {
    return this.guard(() => modifiedAt(file));
  }

  private guard<T>(step: () => T): T | undefined {
    try {
      return step();
    } catch (error) {
      this.complain(error);
      return undefined;
    }
  }

  private complain(error: unknown): void {
    if (errorCode(error) === 'ENOENT') return;
    this.notify('warn', `cannot keep sessions in ${this.config.directory}: ${describeError(error)}`, 'sessions');
  }
}
