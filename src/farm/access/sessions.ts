import { createHash, randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { opendir } from 'node:fs/promises';
import { join } from 'node:path';
import { describeError, errorCode } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import type { CacheClock } from '../../cache/cache-clock.ts';
import { modifiedAt, unlinkIfPresent } from '../../cache/layout/disk.ts';
import type { SessionManagement } from '../../config/any/model.ts';
import type { Request } from '../../http/message.ts';

const OWN_FILE = /^[\da-f]{64}\.(?:session|guest|ended)$/;
const RENEW_AFTER_MS = 1000;
/** The record of a session's end is kept for this long, so a request that takes longer opens none. */
const LONGEST_REQUEST_MS = 10 * 60 * 1000;

/** A `session` may read the whole cache. A `guest` has fetched only public pages, and may read only public pages. */
export type SessionState = 'session' | 'guest';

/** A credential as it stood when its request began. */
export interface SessionTicket {
  /** Its files, without their endings. */
  readonly stem: string;
  readonly credential: string;
  readonly startedAt: number;
  /** Changes each time that the session is ended. */
  readonly endToken: string | undefined;
}

/** `/sessionmanagement`. A session is a file, shared by the workers, whose modification time is its end. */
export class Sessions {
  constructor(
    private readonly config: SessionManagement,
    /** A session that one farm's render accepted is no good for another's, even in the same directory. */
    private readonly farmName: string,
    private readonly cacheClock: CacheClock,
    private readonly notify: Notify,
  ) {}

  /** Changes nothing. */
  stateOf(request: Request): SessionState | 'no-credential' | 'no-session' {
    const credential = this.credentialOf(request);
    if (!credential) return 'no-credential';
    const stem = this.stemOf(credential);
    return this.isLive(`${stem}.session`) ? 'session' : this.isLive(`${stem}.guest`) ? 'guest' : 'no-session';
  }

  renew(request: Request, state: SessionState): void {
    const file = `${this.stemOf(this.credentialOf(request) ?? '')}.${state}`;
    const end = this.newEnd();
    if (end - (this.endOf(file) ?? end) >= RENEW_AFTER_MS) this.guard(() => utimesSync(file, end / 1000, end / 1000));
  }

  /** Call it before the render is asked. Undefined if the request has no credential. */
  begin(request: Request): SessionTicket | undefined {
    const credential = this.credentialOf(request);
    if (!credential) return undefined;
    const stem = this.stemOf(credential);
    return { stem, credential, startedAt: this.cacheClock.now(), endToken: this.endTokenOf(stem) };
  }

  /** Does nothing if the session has been ended since the ticket's request began. */
  open({ stem, credential, startedAt, endToken }: SessionTicket, state: SessionState): void {
    const wasEnded = (): boolean => this.endTokenOf(stem) !== endToken;
    if (wasEnded() || this.cacheClock.now() - startedAt > LONGEST_REQUEST_MS) return;
    const { encode } = this.config;
    const bytes = Buffer.from(credential, 'latin1');
    const encoded = encode === 'md5' ? createHash('md5').update(bytes).digest('hex') : bytes.toString('hex');
    const file = `${stem}.${state}`;
    this.write(
      file,
      state === 'session' ? `dispatchd-session 1 ${encode} ${encoded}\n` : 'dispatchd-guest 1\n',
      this.newEnd(),
    );
    // Another worker may have ended it just now. That records the end first, so one of the two removes the file.
    if (wasEnded()) this.guard(() => unlinkIfPresent(file));
  }

  end({ stem }: SessionTicket): void {
    this.write(
      `${stem}.ended`,
      `dispatchd-session-end 1 ${randomUUID()}\n`,
      this.cacheClock.now() + LONGEST_REQUEST_MS,
    );
    for (const state of ['session', 'guest']) this.guard(() => unlinkIfPresent(`${stem}.${state}`));
  }

  /** The request as it would be from someone who is not signed in. */
  withoutCredential(request: Request): Request {
    const { from, name } = this.config.credential;
    if (from === 'header') return { ...request, headers: request.headers.without(name) };
    const others = (request.headers.get('cookie') ?? '')
      .split(';')
      .filter((pair) => pair.split('=', 1).join().trim() !== name);
    const cookies = others.join(';').trim();
    return {
      ...request,
      headers: cookies === '' ? request.headers.without('cookie') : request.headers.set('Cookie', cookies),
    };
  }

  /** Removes our files whose time has passed, and no other file. */
  async sweep(): Promise<void> {
    try {
      for await (const { name } of await opendir(this.config.directory)) {
        const file = join(this.config.directory, name);
        // The margin spares a file that another worker has written and not yet dated.
        if (OWN_FILE.test(name) && (this.endOf(file) ?? 0) < this.cacheClock.now() - RENEW_AFTER_MS)
          unlinkIfPresent(file);
      }
    } catch (error) {
      this.reportError(error);
    }
  }

  private credentialOf({ headers }: Request): string | undefined {
    const { from, name } = this.config.credential;
    return from === 'header' ? headers.get(name) : headers.cookie(name);
  }

  private stemOf(credential: string): string {
    return join(this.config.directory, createHash('sha256').update(`${this.farmName}\n${credential}`).digest('hex'));
  }

  private write(file: string, text: string, end: number): void {
    this.guard(() => {
      mkdirSync(this.config.directory, { recursive: true, mode: 0o700 });
      writeFileSync(file, text, { mode: 0o600 });
      utimesSync(file, end / 1000, end / 1000);
    });
  }

  private newEnd(): number {
    return this.cacheClock.now() + this.config.timeoutSeconds * 1000;
  }

  private isLive(file: string): boolean {
    return (this.endOf(file) ?? 0) > this.cacheClock.now();
  }

  private endOf(file: string): number | undefined {
    return this.guard(() => modifiedAt(file));
  }

  private endTokenOf(stem: string): string | undefined {
    return existsSync(`${stem}.ended`) ? this.guard(() => readFileSync(`${stem}.ended`, 'latin1')) : undefined;
  }

  private guard<T>(step: () => T): T | undefined {
    try {
      return step();
    } catch (error) {
      this.reportError(error);
      return undefined;
    }
  }

  private reportError(error: unknown): void {
    if (errorCode(error) === 'ENOENT') return;
    this.notify('warn', `cannot keep sessions in ${this.config.directory}: ${describeError(error)}`, 'sessions');
  }
}
