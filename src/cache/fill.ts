import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { Cancellation } from '../base/cancellation.ts';
import type { Clock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { deferred } from '../base/promises.ts';
import { HeaderList } from '../http/headers.ts';
import type { Reason } from '../http/journal.ts';
import { bodyLength, discard, type Reply } from '../http/message.ts';
import { commit } from './commit.ts';
import { temporaryPath } from './disk.ts';
import { withContentType } from './entry.ts';
import type { Stake } from './flush-plan.ts';
import { governingStatfile, isTagged } from './freshness.ts';
import type { Ending, Growing } from './messages.ts';
import { digestOf, finishDigest, newDigest } from './sidecar.ts';
import type { Slot } from './slot.ts';
import { type Lease, Spool } from './spool.ts';
import { judgeResponse, type Storable } from './storable.ts';
import type { Store } from './store.ts';
import { startTagRecord } from './tags.ts';
import { TICK_MS } from './timeline.ts';
import { headerKey, tendVariants, varyOf } from './variants.ts';

const FOLLOW_POLL_MS = 15;

/** A cacheable answer, whole or still arriving. */
export interface Download {
  readonly kind: 'download';
  readonly fill: Fill;
  /** The headers that are stored, and that anyone may see. */
  readonly headers: HeaderList;
  readonly length: number | undefined;
  /** All of the render's headers, for the one visitor whose request it answered. */
  readonly ownHeaders: HeaderList | undefined;
  /** The waiter must release it, or read its stream. */
  readonly lease: Lease;
}

/** What the render gave. A failure is a reply of our own making. */
export interface Rendered {
  readonly reply: Reply;
  readonly failure?: 'failed' | 'abandoned';
}

/** What a waiter learns, once. */
export type FillNews =
  | Download
  /** An answer that cannot be stored, for the visitor whose request it answered. */
  | { readonly kind: 'own'; readonly reply: Reply; readonly reason: Reason | undefined }
  /** The waiter's visitor has left. */
  | { readonly kind: 'left' }
  | Ending;

/** A request that needs the file, and that may be sent to the render for it. */
export interface Waiter {
  readonly headers: HeaderList;
  readonly departure: Cancellation;
  fetch(demand: { isWanted(): boolean; readonly abort: Cancellation }): Promise<Rendered>;
}

export interface FillContext {
  readonly store: Store;
  readonly clock: Clock;
  readonly notify: Notify;
  /** Whether a flush under way could still delete the sidecars of a file that was stored now. */
  isBeingDeleted(file: string): boolean;
  disown(slot: Slot, asked: HeaderList, status: number, askedAt: number): void;
  onStalled(fill: Fill): void;
  onResponding(fill: Fill): void;
  onGrowing(fill: Fill, growing: Growing): void;
  onEnd(fill: Fill, ending: Ending): void;
}

export function isRenderFault(status: number): boolean {
  return status >= 500 || status === 429;
}

/** The nearest statfile counts even if it does not exist yet, because storing the file would create it. */
function stakeOf(slot: Slot, { store, clock }: FillContext): Stake {
  const {
    docroot,
    file,
    config,
    statfiles: [nearest],
  } = slot;
  const governing =
    nearest && existsSync(dirname(nearest)) ? governingStatfile(slot, store.timeline, clock.now()) : undefined;
  const statfiles = [nearest, governing].filter((path) => path !== undefined);
  return { docroot, file, statfiles, mayBeTagged: config.tagHeader !== undefined };
}

/** Requests may share a fill if they agree in all that its answer could vary on. */
export function fillKey(slot: Slot, asked: HeaderList): string {
  return slot.config.vary.length === 0
    ? slot.file
    : `${slot.file}\n${digestOf(Buffer.from(headerKey(slot.config.vary, asked)))}`;
}

/**
 * The fetching of one file for all who wait for it in this worker. It belongs to no visitor, and goes on when they
 * leave. If the render stalls, a waiter's request is sent as well, and the first good answer serves all.
 */
export class Fill {
  readonly spool = new Spool();
  readonly stake: Stake;
  readonly ended = deferred<Ending>();
  /** What the flushes since its start have meant for it. */
  readonly overtaken = new Set<'deleted' | 'statfile' | 'tags'>();
  /** From before the render was asked. */
  startedAt = 0;
  digest: string | undefined;
  /** Whether the answer arrives in this worker. */
  isDownloading = false;
  private state: 'waiting' | 'responding' | 'ended' = 'waiting';
  private readonly waiters = new Map<Waiter, { readonly lease: Lease; tell(news: FillNews): void }>();
  /** The requests that await a head. */
  private readonly attempts = new Set<Cancellation>();
  private announced: Pick<Download, 'headers' | 'length'> | undefined;
  private isStalled = false;
  private cancelTimer: (() => void) | undefined;

  constructor(
    readonly id: number,
    readonly key: string,
    readonly slot: Slot,
    /** Sent even if its visitor leaves before the fill has been assigned. */
    private readonly first: Waiter,
    private readonly context: FillContext,
  ) {
    this.stake = stakeOf(slot, context);
  }

  wait(waiter: Waiter): Promise<FillNews> {
    const lease = this.spool.lease();
    const { promise, resolve } = deferred<FillNews>();
    let unsubscribe: (() => void) | undefined;
    const tell = (news: FillNews): void => {
      this.waiters.delete(waiter);
      unsubscribe?.();
      if (news.kind !== 'download') lease.release();
      resolve(news);
    };
    this.waiters.set(waiter, { lease, tell });
    unsubscribe = waiter.departure.onCancel(() => tell({ kind: 'left' }));
    if (this.announced) this.announce(this.announced);
    else if (this.isStalled) this.reportStall();
    return promise;
  }

  /** Asks the render. A retry can only help: if it fails, the fill goes on waiting for the first request. */
  ask(isRetry: boolean): void {
    const waiter = isRetry ? [...this.waiters.keys()].at(-1) : this.first;
    if (!waiter || this.state !== 'waiting') return;
    this.attempt(waiter, isRetry).catch((error) => {
      this.context.notify('warn', `${this.slot.file} was not cached: ${describeError(error)}`, 'fill');
      this.end({ kind: 'failed', status: 502 });
    });
  }

  reportStallAfter(delayMs: number): void {
    if (this.state !== 'waiting') return;
    this.cancelTimer?.();
    this.cancelTimer = this.context.clock.after(delayMs, () => this.reportStall());
  }

  /** Reads along with the worker that has the answer. */
  follow({ path, headers, length }: Growing): void {
    if (this.state !== 'waiting') return;
    try {
      this.spool.attach(path);
    } catch {
      return; // It has landed already, and word of that is on its way.
    }
    this.stopWaiting('responding');
    const poll = (): void => {
      this.spool.catchUp();
      this.cancelTimer = this.context.clock.after(FOLLOW_POLL_MS, poll);
    };
    poll();
    this.announce({ headers: new HeaderList(headers), length });
  }

  end(ending: Ending): void {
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

  private reportStall(): void {
    this.isStalled = this.waiters.size === 0;
    if (!this.isStalled) this.context.onStalled(this);
  }

  private stopWaiting(next: 'responding' | 'ended'): void {
    this.state = next;
    this.isStalled = false;
    this.cancelTimer?.();
    for (const attempt of this.attempts) attempt.cancel();
  }

  private announce(head: Pick<Download, 'headers' | 'length'>, asker?: Waiter, ownHeaders?: HeaderList): void {
    this.announced = head;
    for (const [waiter, { lease, tell }] of this.waiters) {
      tell({ kind: 'download', fill: this, ...head, lease, ownHeaders: waiter === asker ? ownHeaders : undefined });
    }
  }

  private async attempt(waiter: Waiter, isRetry: boolean): Promise<void> {
    const { slot, context } = this;
    const startedAt = context.store.timeline.stamp();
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
    this.isDownloading = true;
    this.stopWaiting('responding');
    if (isRetry || reply.body.kind === 'stream') context.onResponding(this);
    const verdict = failure ? undefined : judgeResponse(slot.config, reply, startedAt, context.clock.now());
    if (typeof verdict === 'object') {
      this.end(await this.download(waiter, reply, verdict));
      return;
    }
    if (verdict) context.disown(slot, waiter.headers, reply.status, startedAt);
    const asker = this.waiters.get(waiter);
    if (asker) asker.tell({ kind: 'own', reply, reason: verdict });
    else discard(reply.body);
    this.end({ kind: failure ? 'failed' : 'uncacheable', status: reply.status });
  }

  private async download(asker: Waiter, { body, headers: given }: Reply, storable: Storable): Promise<Ending> {
    const { slot, spool } = this;
    const length = bodyLength(body);
    const vary = varyOf(slot, given);
    const typed = withContentType(storable.headers, slot.file);
    // Caches further out must tell the variants apart too.
    const headers = vary.length > 0 ? typed.set('Vary', given.get('vary') ?? vary.join(', ')) : typed;
    const announce = (): void => this.announce({ headers, length }, asker, given);
    // A body that came with its head is stored first, so that even its first visitor gets its validators.
    if (body.kind === 'stream') announce();

    const hash = newDigest();
    const makePath = (): string => temporaryPath(slot.docroot, slot.config.mode);
    const chunks: AsyncIterable<Buffer> | Buffer[] =
      body.kind === 'stream' ? body.stream : body.kind === 'bytes' ? [body.bytes] : [];
    let size = 0;
    for await (const chunk of chunks) {
      hash.update(chunk);
      size += chunk.length;
      const wasInMemory = spool.path === undefined;
      await spool.append(chunk, size === length, makePath, slot.config.mode);
      if (wasInMemory && spool.path) this.context.onGrowing(this, { path: spool.path, headers: headers.flat, length });
      if (spool.diskError !== undefined && !spool.hasReaders) throw spool.diskError;
    }
    await spool.drain();
    this.digest = finishDigest(hash);
    spool.end('complete');
    const stored = size > 0 && this.store({ ...storable, headers }, this.digest, vary, asker.headers);
    announce();
    return { kind: 'complete', size, stored };
  }

  private store(storable: Storable, digest: string, vary: readonly string[], asked: HeaderList): boolean {
    const { slot, spool, context, startedAt, overtaken } = this;
    const tagged = isTagged(slot, storable);
    if (overtaken.has('deleted') || (overtaken.has('statfile') && !tagged) || context.isBeingDeleted(slot.file))
      return false;
    try {
      const content = spool.bytes ?? spool.path;
      if (spool.diskError !== undefined || content === undefined) throw spool.diskError;
      const target = context.store.variantFor(slot, vary, asked);
      if (tagged && startTagRecord(slot.docroot, startedAt - TICK_MS, slot.config.mode))
        context.store.timeline.forget();
      context.store.forget(target.file);
      if (!commit(target, { ...storable, content, digest, startedAt })) return false;
      if (target.variantKey !== '') tendVariants(target, vary);
      if (vary.length > 0) context.store.learnVary(slot, vary);
      return true;
    } catch (error) {
      context.notify(
        'warn',
        `cannot write to ${slot.docroot}, so pages pass uncached: ${describeError(error)}`,
        'docroot',
      );
      return false;
    }
  }
}
