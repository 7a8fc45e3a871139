// A fill is one request to a render for a file that is not cached, shared by all the visitors who want it.
// docs/architecture.md has its state diagram.

import { Cancellation } from '../../base/cancellation.ts';
import type { Clock } from '../../base/clock.ts';
import { describeError } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import { deferred } from '../../base/promises.ts';
import { HeaderList } from '../../http/headers.ts';
import { discard, type Reply } from '../../http/message.ts';
import type { Reason } from '../../http/reasons.ts';
import { type FillDependencies, isJoinable } from '../flush/matcher.ts';
import { digestOf } from '../layout/digest.ts';
import type { Slot } from '../layout/slot.ts';
import type { Assignment, FillEnding, GrowingFile, Relay, ToLocks } from '../messages.ts';
import type { Fetched } from '../store/commit.ts';
import type { KeptStatus } from '../store/kept-statuses.ts';
import type { Store } from '../store/store.ts';
import { headerKey } from '../store/variants.ts';
import { changeByHand, dependenciesOf } from './dependencies.ts';
import { download } from './download.ts';
import type { GroupCommit } from './group-commit.ts';
import { judgeStatus } from './keep-status.ts';
import { resumeDownload } from './resume.ts';
import { type Lease, Spool } from './spool.ts';
import { judgeResponse } from './storable.ts';
import type { CacheableHead, FillResult, Waiter } from './waiter.ts';

const FOLLOW_POLL_MS = 15;

export interface FillContext {
  readonly store: Store;
  readonly clock: Clock;
  readonly notify: Notify;
  /** Whether a flush has begun and not yet ended. */
  readonly isFlushing: boolean;
  readonly groupCommit: GroupCommit;
  /** Stores a complete body. False if that cannot be done. */
  save(fill: Fill, fetched: Fetched, vary: readonly string[], asked: HeaderList): boolean;
  /** Keeps the status in every worker. */
  keepStatus(kept: KeptStatus): void;
  removeIfGone(slot: Slot, asked: HeaderList, status: number, askedAt: number): void;
  /** Tells the workers that wait for the same file. False if the fill is not shared with them. */
  tellLocks(fill: Fill, message: ToLocks): boolean;
  closeToNewWaiters(fill: Fill): void;
  /** Nobody else can join it, and other workers must get the body by themselves. */
  unshare(fill: Fill): void;
  onDiskError(slot: Slot, error: unknown): void;
  onEnd(fill: Fill, ending: FillEnding): void;
}

export function isRenderFault(status: number): boolean {
  return status >= 500 || status === 429;
}

/** The same for requests that agree in all that their answer could vary on. */
export function answerKey(slot: Slot, asked: HeaderList): string {
  return slot.config.vary.length === 0 ? slot.file : `${slot.file}\n${digestOf(headerKey(slot.config.vary, asked))}`;
}

/** The same for requests that may share a fill. Once a reload has replaced a render that hangs, nobody new waits for it. */
export function fillKey(slot: Slot, { headers, rendersId }: Pick<Waiter, 'headers' | 'rendersId'>): string {
  return `${answerKey(slot, headers)}\n${rendersId}`;
}

export function answerKeyIn(key: string): string {
  return key.slice(0, key.lastIndexOf('\n'));
}

/**
 * The fetching of one file for all who wait for it in this worker. It belongs to no visitor, and goes on when they
 * leave. If the render stalls, a waiter's request is sent as well, and the first good answer serves all.
 */
export class Fill {
  readonly spool = new Spool();
  readonly dependencies: FillDependencies;
  readonly ended = deferred<FillEnding>();
  /**
   * Set once a flush deletes or spares its file or makes the whole docroot stale, or a later fill has had its answer.
   * After that nobody can join it, and neither its body nor its status is kept.
   */
  isDiscarded = false;
  /** Set while its body stands still. Later visitors then start another fill. */
  isSilent = false;
  /** When a flush last touched its statfile. The answer is then stored as stale. */
  outdatedAt: number | undefined;
  /** From before the render was asked; 0 until that is known. */
  startedAt = 0;
  needsLaterLastModified = false;
  /** From its assignment. */
  silenceLimitMs: number | undefined;
  digest: string | undefined;
  /** Whether the answer arrives in this worker. */
  isDownloading = false;
  /** Told how many other workers have taken the part that was last relayed. */
  onRelayed: ((followers: number) => void) | undefined;
  private state: 'waiting' | 'responding' | 'ended' = 'waiting';
  private readonly waiters = new Map<Waiter, { readonly lease: Lease; tell(result: FillResult): void }>();
  /** The requests that await a head. */
  private readonly attempts = new Set<Cancellation>();
  private deliveredHead: CacheableHead | undefined;
  private hasUnreportedStall = false;
  private firstOutdatedAt: number | undefined;
  private readonly createdAt: number;
  private lastJoinedAt = 0;
  private cancelTimer: (() => void) | undefined;

  constructor(
    readonly id: number,
    readonly key: string,
    readonly slot: Slot,
    /** The request that started the fill. It is sent to the render even if its visitor leaves first. */
    private readonly first: Waiter,
    private readonly context: FillContext,
  ) {
    this.dependencies = dependenciesOf(slot, context.store);
    this.createdAt = context.store.cacheClock.now();
  }

  /** Whether its answer is arriving, or it has waiters and the latest came at most so long ago. */
  isActiveWithin(limitMs: number): boolean {
    if (this.state !== 'waiting') return !this.isSilent;
    return this.waiters.size > 0 && this.context.store.cacheClock.lastReading - this.lastJoinedAt <= limitMs;
  }

  /** Treats a `touch .stat` or an `rm -rf` during a slow fill as the flush that it stands for. */
  noticeChangesByHand(): void {
    const change = changeByHand(this.slot, this.context.store, this.createdAt);
    if (change === 'removed') this.isDiscarded = true;
    else if (change !== undefined) this.markOutdated(change);
  }

  markOutdated(time: number): void {
    this.firstOutdatedAt ??= time;
    this.outdatedAt = Math.max(time, this.outdatedAt ?? 0);
  }

  /** Whether a request that needs a version from after `startedAfter` may wait for this one. */
  mayBeJoined(startedAfter: number, now: number): boolean {
    const hasAsked = this.startedAt !== 0;
    if (this.isDiscarded || this.isSilent || (hasAsked && this.startedAt <= startedAfter)) return false;
    return isJoinable(this.dependencies, this.outdatedAt, now);
  }

  wait(waiter: Waiter): Promise<FillResult> {
    const lease = this.spool.lease();
    const { promise, resolve } = deferred<FillResult>();
    let unsubscribe: (() => void) | undefined;
    const tell = (result: FillResult): void => {
      this.waiters.delete(waiter);
      unsubscribe?.();
      if (result.kind !== 'download') lease.release();
      resolve(result);
    };
    this.waiters.set(waiter, { lease, tell });
    this.lastJoinedAt = this.context.store.cacheClock.lastReading;
    unsubscribe = waiter.disconnect.onCancel(() => tell({ kind: 'left' }));
    if (this.deliveredHead) this.deliverHead(this.deliveredHead);
    else if (this.hasUnreportedStall) this.reportStall();
    return promise;
  }

  /** Asks the render. A retry can only help: if it fails, the fill goes on waiting for the first request. */
  ask(assignment: Assignment): void {
    const waiter = assignment.isRetry ? [...this.waiters.keys()].at(-1) : this.first;
    if (!waiter || this.state !== 'waiting') return;
    this.attempt(waiter, assignment).catch((error) => this.fail(error));
  }

  reportStallAfter(delayMs: number): void {
    if (this.state !== 'waiting') return;
    this.cancelTimer?.();
    this.cancelTimer = this.context.clock.after(delayMs, () => this.reportStall());
  }

  /**
   * Another worker is writing the answer to a temporary file. This reads that file as it grows, for the visitors here.
   */
  follow({ path, headers, length, startedAt, tags }: GrowingFile, outdatedAt: number | undefined): void {
    if (this.state !== 'waiting') return;
    try {
      this.spool.attach(path);
    } catch {
      return; // The file was already renamed into place, and an `ended` message follows.
    }
    this.startedAt = startedAt;
    this.outdatedAt ??= outdatedAt;
    this.stopWaiting('responding');
    const poll = (): void => {
      this.spool.catchUp();
      this.cancelTimer = this.context.clock.after(FOLLOW_POLL_MS, poll);
    };
    poll();
    this.deliverHead({ headers: new HeaderList(headers), length, tags });
  }

  /** Takes a part of the body from the worker that has the answer and cannot write it. */
  async takeRelayed({ position, bytes }: Relay): Promise<void> {
    const { spool, context } = this;
    context.closeToNewWaiters(this);
    if (this.isDownloading) context.unshare(this);
    else if (this.state !== 'responding' || !spool.hasReaders) this.end({ kind: 'withdrawn' });
    else {
      this.cancelTimer?.();
      spool.continueInMemory();
      await spool.appendAt(position, Buffer.from(bytes));
      context.tellLocks(this, { type: 'relay-taken', id: this.id });
    }
  }

  /** The worker that had the answer is done with it. If it could not pass all of it on, the rest is fetched here. */
  endElsewhere(ending: FillEnding): void {
    // Two workers' requests may have been answered at the same moment; each then finishes its own.
    if (this.isDownloading) return;
    if (this.state !== 'responding' || ending.kind !== 'withdrawn' || !this.spool.hasReaders) this.end(ending);
    else {
      this.isDownloading = true;
      this.cancelTimer?.();
      this.context.unshare(this);
      resumeDownload(this.spool, this.first, this.slot, this.context.store.cacheClock).then(
        (size) => this.end({ kind: 'complete', size, stored: false, startedAt: this.startedAt }),
        (error) => this.fail(error),
      );
    }
  }

  /** Whether the answer is still good for a request that arrives after flushes which came during the fill. */
  isFreshAfterFlushes({ tags }: CacheableHead): boolean {
    const { freshness, cacheClock } = this.context.store;
    const dated = { fetchedAt: this.startedAt, tags, outdatedAt: this.outdatedSinceStart(), expiresAt: undefined };
    const along = freshness.governingStatfilesOf(this.slot);
    const statfiles = along.statfiles.filter(({ path }) => this.dependencies.statfiles.includes(path));
    const version = { ...dated, governing: { ...along, statfiles }, tagCheck: undefined, treeCount: -1 };
    const verdict = freshness.judge(this.slot, version, cacheClock.now());
    // A flush that deletes the file renews the statfile's grace period, but not for this file.
    return verdict === 'cached' || (verdict === 'grace' && !this.isDiscarded);
  }

  end(ending: FillEnding): void {
    if (this.state === 'ended') return;
    const isFollowing = this.state === 'responding' && !this.isDownloading;
    this.stopWaiting('ended');
    if (isFollowing) this.spool.catchUp();
    if (ending.kind !== 'complete' || !ending.stored) this.spool.unlink();
    const isWhole = ending.kind === 'complete' && (!isFollowing || ending.size === this.spool.size);
    this.spool.end(isWhole ? 'complete' : 'broken');
    this.context.onEnd(this, ending);
    for (const { tell } of this.waiters.values()) tell(ending);
    this.ended.resolve(ending);
  }

  private fail(error: unknown): void {
    this.context.notify('warn', `${this.slot.file} was not cached: ${describeError(error)}`, 'fill');
    this.end({ kind: 'failed', status: 502 });
  }

  /** The time of the last flush that overtook the fill. Undefined if the answer is from a retry that began after it. */
  outdatedSinceStart(): number | undefined {
    return (this.outdatedAt ?? 0) >= this.startedAt ? this.outdatedAt : undefined;
  }

  /**
   * The time of the first flush that overtook the fill. Undefined unless there were several. If a retry began between
   * them, it is the retry's start, which errs on the early side.
   */
  firstOutdatedSinceStart(): number | undefined {
    const { firstOutdatedAt: first } = this;
    const last = this.outdatedSinceStart();
    return first !== undefined && last !== undefined && first < last ? Math.max(first, this.startedAt) : undefined;
  }

  private reportStall(): void {
    this.hasUnreportedStall = this.waiters.size === 0;
    if (!this.hasUnreportedStall) this.context.tellLocks(this, { type: 'stalled', id: this.id });
  }

  private stopWaiting(next: 'responding' | 'ended'): void {
    this.state = next;
    this.hasUnreportedStall = false;
    this.cancelTimer?.();
    for (const attempt of this.attempts) attempt.cancel();
  }

  /** Tells all who wait that the answer is cacheable. Only `asker`, whose request it answered, gets `ownHeaders`. */
  deliverHead(head: CacheableHead, asker?: Waiter, ownHeaders?: HeaderList): void {
    const { headers, length, tags } = head;
    this.deliveredHead = head;
    for (const [waiter, { lease, tell }] of this.waiters) {
      const own = waiter === asker ? ownHeaders : undefined;
      tell({ kind: 'download', fill: this, headers, length, tags, lease, ownHeaders: own });
    }
  }

  private async attempt(waiter: Waiter, assignment: Assignment): Promise<void> {
    const { startedAt, needsLaterLastModified, isRetry, silenceLimitMs } = assignment;
    const { slot, context } = this;
    const { cacheClock } = context.store;
    cacheClock.catchUp({ latest: startedAt });
    const abort = new Cancellation();
    this.attempts.add(abort);
    const { reply, failure } = await waiter.fetch({ isWanted: () => this.waiters.size > 0, abort });
    this.attempts.delete(abort);
    if (this.state !== 'waiting' || (isRetry && (failure || isRenderFault(reply.status)))) {
      discard(reply.body);
      return;
    }
    if (failure === 'abandoned') {
      this.end({ kind: 'withdrawn' });
      return;
    }
    this.startedAt = startedAt;
    this.needsLaterLastModified = needsLaterLastModified;
    this.silenceLimitMs = silenceLimitMs;
    this.isDownloading = true;
    this.stopWaiting('responding');
    if (isRetry || reply.body.kind === 'stream') context.tellLocks(this, { type: 'responding', id: this.id });
    const verdict = failure ? undefined : judgeResponse(slot.config, reply, startedAt, cacheClock);
    if (typeof verdict === 'object') this.end(await download(this, context, waiter, reply, verdict));
    else await this.passOn(waiter, reply, verdict);
  }

  /** Gives an answer that is not stored to the visitor who asked, and ends the fill. A failure has no `verdict`. */
  private async passOn(waiter: Waiter, reply: Reply, verdict: Reason | undefined): Promise<void> {
    const { slot, context, startedAt } = this;
    const { cacheClock } = context.store;
    if (verdict) context.removeIfGone(slot, waiter.headers, reply.status, startedAt);
    const { statusIdentity } = waiter;
    const judged =
      verdict === 'response-status' && statusIdentity
        ? await judgeStatus(reply, this, statusIdentity, context)
        : { reply };
    // An older fill may have stored the page while the body was read.
    if (judged.reply !== reply) context.removeIfGone(slot, waiter.headers, reply.status, startedAt);
    if (judged.kept?.tags)
      context.store.freshness.tagsOf(slot.docroot).ensureStarted(startedAt, slot.config.mode, cacheClock.now());
    if (judged.kept && !this.isDiscarded) context.keepStatus(judged.kept);
    const asker = this.waiters.get(waiter);
    if (asker)
      asker.tell(
        judged.kept ? { kind: 'kept', reply: judged.reply } : { kind: 'own', reply: judged.reply, reason: verdict },
      );
    else discard(judged.reply.body);
    // The other waiters start again, and find what has been kept or share a new fill.
    if (judged.kept) this.end({ kind: 'withdrawn' });
    else if (verdict) this.end({ kind: 'uncacheable', status: reply.status, reason: verdict });
    else this.end({ kind: 'failed', status: reply.status });
  }
}
