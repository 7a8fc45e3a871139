import { createHash, randomUUID } from 'node:crypto';
import { join } from 'node:path';
import type { Clock } from '../../base/clock.ts';
import type { Notify } from '../../base/notify.ts';
import type { CacheClock } from '../../cache/cache-clock.ts';
import type { SessionManagement } from '../../config/any/model.ts';
import type { Request } from '../../http/message.ts';
import { SessionFiles } from './session-files.ts';

const RETRY_REMOVAL_MS = 1000;
const RENEW_AFTER_MS = 1000;
/** The record of a session's end is kept for this long, so a request that takes longer opens none. */
const LONGEST_REQUEST_MS = 10 * 60 * 1000;

/** A `session` may read the whole cache. A `guest` has fetched only public pages, and may read only public pages. */
export type SessionState = 'session' | 'guest';

/** A session as its file showed it a moment ago. */
export interface LiveSession {
  readonly state: SessionState;
  readonly file: string;
  readonly endsAt: number;
}

/** A credential as it stood when its request began. */
export interface SessionTicket {
  /** Its files, without their endings. */
  readonly stem: string;
  readonly credential: string;
  readonly startedAt: number;
  /** Changes each time that the session is ended, or may have been. */
  readonly endToken: string;
}

/** `/sessionmanagement`. A session is a file, shared by the workers, whose times are its last use and its end. */
export class Sessions {
  private readonly files: SessionFiles;
  /** The files of ended sessions that the disk has so far refused to remove. */
  private readonly unremoved = new Set<string>();
  /** How often the disk has refused to record a session's end. */
  private unrecordedEnds = 0;

  constructor(
    private readonly config: SessionManagement,
    /** A session that one farm's render accepted is no good for another's, even in the same directory. */
    private readonly farmName: string,
    private readonly clock: Clock,
    private readonly cacheClock: CacheClock,
    notify: Notify,
  ) {
    this.files = new SessionFiles(config.directory, notify);
  }

  /** Changes nothing. */
  find(request: Request): LiveSession | 'no-credential' | 'no-session' {
    const credential = this.credentialOf(request);
    if (!credential) return 'no-credential';
    const stem = this.stemOf(credential);
    return this.liveSession(stem, 'session') ?? this.liveSession(stem, 'guest') ?? 'no-session';
  }

  /**
   * Call it straight after `find`. False if the session's file cannot be changed. It must not be trusted then, since it
   * could not have been ended.
   */
  renew({ file, endsAt }: LiveSession): boolean {
    const end = this.newEnd();
    return Math.abs(end - endsAt) >= RENEW_AFTER_MS
      ? this.files.date(file, this.cacheClock.now(), end)
      : this.files.isWritable(file);
  }

  /** Call it before the render is asked. Undefined if the request has no credential. */
  begin(request: Request): SessionTicket | undefined {
    const credential = this.credentialOf(request);
    if (!credential) return undefined;
    const stem = this.stemOf(credential);
    return { stem, credential, startedAt: this.cacheClock.now(), endToken: this.endTokenOf(stem) };
  }

  /** Does nothing if the session has been ended since the ticket's request began, or its end could not be recorded. */
  open({ stem, credential, startedAt, endToken }: SessionTicket, state: SessionState): void {
    const wasEnded = (): boolean => this.endTokenOf(stem) !== endToken;
    if (wasEnded() || this.cacheClock.now() - startedAt > LONGEST_REQUEST_MS) return;
    if (this.files.refusesNewFiles()) return;
    const { encode } = this.config;
    const bytes = Buffer.from(credential, 'latin1');
    const encoded = encode === 'md5' ? createHash('md5').update(bytes).digest('hex') : bytes.toString('hex');
    const file = `${stem}.${state}`;
    const text = state === 'session' ? `dispatchd-session 1 ${encode} ${encoded}\n` : 'dispatchd-guest 1\n';
    this.files.write(file, text, this.cacheClock.now(), this.newEnd());
    // Another worker may have ended it just now. That records the end first, so one of the two removes the file.
    if (wasEnded()) this.remove(file);
  }

  end({ stem }: SessionTicket): void {
    const removeAll = (): void => {
      for (const state of ['session', 'guest']) this.remove(`${stem}.${state}`);
    };
    const isRecorded = this.recordEnd(stem);
    removeAll();
    if (isRecorded) return;
    // On a disk without inodes, the session's file has just made room for the record.
    if (this.recordEnd(stem)) removeAll();
    else this.unrecordedEnds++;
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

  sweep(): Promise<void> {
    // The margin spares a file that another worker has written and not yet dated.
    return this.files.sweep(this.cacheClock.now() - RENEW_AFTER_MS);
  }

  private credentialOf({ headers }: Request): string | undefined {
    const { from, name } = this.config.credential;
    return from === 'header' ? headers.get(name) : headers.cookie(name);
  }

  private stemOf(credential: string): string {
    return join(this.config.directory, createHash('sha256').update(`${this.farmName}\n${credential}`).digest('hex'));
  }

  private recordEnd(stem: string): boolean {
    const file = `${stem}.ended`;
    const now = this.cacheClock.now();
    // A full disk leaves the file empty, so its time must change too.
    const keptUntil = Math.max(now + LONGEST_REQUEST_MS, (this.files.statsOf(file)?.mtimeMs ?? 0) + 1);
    return this.files.write(file, `dispatchd-session-end 1 ${randomUUID()}\n`, now, keptUntil);
  }

  private remove(file: string): void {
    if (this.unremoved.has(file)) return;
    const attempt = (): void => {
      if (this.files.remove(file) || this.endOf(file) <= this.cacheClock.now()) this.unremoved.delete(file);
      else this.clock.after(RETRY_REMOVAL_MS, attempt);
    };
    this.unremoved.add(file);
    attempt();
  }

  private newEnd(): number {
    return this.cacheClock.now() + this.config.timeoutSeconds * 1000;
  }

  private liveSession(stem: string, state: SessionState): LiveSession | undefined {
    const file = `${stem}.${state}`;
    const endsAt = this.endOf(file);
    return endsAt > this.cacheClock.now() && !this.unremoved.has(file) ? { state, file, endsAt } : undefined;
  }

  /** It counts from the last use too, in case `/timeout` has been shortened since. 0 if there is no such file. */
  private endOf(file: string): number {
    const stats = this.files.statsOf(file);
    return stats ? Math.min(stats.mtimeMs, stats.atimeMs + this.config.timeoutSeconds * 1000) : 0;
  }

  private endTokenOf(stem: string): string {
    const stats = this.files.statsOf(`${stem}.ended`);
    return `${this.unrecordedEnds} ${stats ? `${stats.mtimeMs} ${this.files.read(`${stem}.ended`)}` : ''}`;
  }
}
