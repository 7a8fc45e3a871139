import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Clock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { deferred } from '../base/promises.ts';
import { HeaderList } from '../http/headers.ts';
import type { Reason } from '../http/journal.ts';
import { bodyLength, type Reply } from '../http/message.ts';
import { commit } from './commit.ts';
import { temporaryPath } from './disk.ts';
import { withContentType } from './entry.ts';
import type { Stake } from './flush-plan.ts';
import { governingStatfile, isTagged } from './freshness.ts';
import type { Ending, Growing } from './messages.ts';
import { digestOf, finishDigest, newDigest } from './sidecar.ts';
import type { Slot } from './slot.ts';
import { Spool } from './spool.ts';
import { judgeResponse, type Storable } from './storable.ts';
import type { Store } from './store.ts';
import { startTagRecord } from './tags.ts';
import { TICK_MS } from './timeline.ts';
import { headerKey, tendVariants, varyOf } from './variants.ts';

const FOLLOW_POLL_MS = 15;

/** A cacheable answer, whole or still arriving. */
export interface Download {
  readonly kind: 'download';
  /** The headers that are stored, and that anyone may see. */
  readonly headers: HeaderList;
  readonly length: number | undefined;
}

/** What the render gave the visitor whose request was sent. A failure is a reply of our own making. */
export interface Rendered {
  readonly reply: Reply;
  readonly failure?: 'failed' | 'abandoned';
}

export type Fetch = (isWanted: () => boolean) => Promise<Rendered>;

export interface FillContext {
  readonly store: Store;
  readonly clock: Clock;
  readonly notify: Notify;
  /** Whether a flush under way could still delete the sidecars of a file that was stored now. */
  isBeingDeleted(file: string): boolean;
  disown(slot: Slot, asked: HeaderList, status: number, askedAt: number): void;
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

/** One request to a render on behalf of the cache. It belongs to no visitor, and goes on when they leave. */
export class Fill {
  readonly spool = new Spool();
  readonly stake: Stake;
  readonly visitors: { readonly left: boolean }[] = [];
  /** The first thing that waiters can act on. */
  readonly news = deferred<Download | Ending>();
  readonly ended = deferred<Ending>();
  /** What only the visitor whose request was sent may see. Set before `news`. */
  own: (Rendered & { readonly reason: Reason | undefined }) | undefined;
  /** What the flushes since its start have meant for it. */
  readonly overtaken = new Set<'deleted' | 'statfile' | 'tags'>();
  startedAt = 0;
  digest: string | undefined;
  private stopFollowing: (() => void) | undefined;

  constructor(
    readonly id: number,
    readonly key: string,
    readonly slot: Slot,
    /** The headers of the request that is sent. */
    private readonly asked: HeaderList,
    private readonly context: FillContext,
  ) {
    this.stake = stakeOf(slot, context);
  }

  async run(fetch: Fetch): Promise<void> {
    let ending: Ending;
    try {
      ending = await this.fetchAndStore(fetch);
    } catch (error) {
      this.context.notify('warn', `${this.slot.file} was not cached: ${describeError(error)}`, 'fill');
      ending = { kind: 'failed', status: 502 };
    }
    this.end(ending);
  }

  /** Reads along with the worker that owns the fill. */
  follow({ path, headers, length }: Growing): void {
    try {
      this.spool.attach(path);
    } catch {
      return; // It has landed already, and word of that is on its way.
    }
    const poll = (): void => {
      this.spool.catchUp();
      this.stopFollowing = this.context.clock.after(FOLLOW_POLL_MS, poll);
    };
    poll();
    this.news.resolve({ kind: 'download', headers: new HeaderList(headers), length });
  }

  end(ending: Ending): void {
    if (this.stopFollowing) {
      this.stopFollowing();
      this.spool.catchUp();
    }
    if (ending.kind !== 'complete' || !ending.stored) this.spool.unlink();
    const whole = ending.kind === 'complete' && (!this.stopFollowing || ending.size === this.spool.size);
    this.spool.end(whole ? 'complete' : 'broken');
    this.context.onEnd(this, ending);
    this.news.resolve(ending);
    this.ended.resolve(ending);
  }

  private async fetchAndStore(fetch: Fetch): Promise<Ending> {
    const { slot, context } = this;
    this.startedAt = context.store.timeline.stamp();
    const rendered = await fetch(() => this.visitors.some((visitor) => !visitor.left));
    const { reply, failure } = rendered;
    const verdict = failure ? undefined : judgeResponse(slot.config, reply, this.startedAt, context.clock.now());
    this.own = { ...rendered, reason: typeof verdict === 'string' ? verdict : undefined };
    if (verdict === undefined)
      return failure === 'failed' ? { kind: 'failed', status: reply.status } : { kind: 'withdrawn' };
    if (typeof verdict === 'object') return this.download(reply, verdict, varyOf(slot, reply.headers));
    context.disown(slot, this.asked, reply.status, this.startedAt);
    return { kind: 'uncacheable', status: reply.status };
  }

  private async download(
    { body, headers: given }: Reply,
    storable: Storable,
    vary: readonly string[],
  ): Promise<Ending> {
    const { slot, spool } = this;
    const length = bodyLength(body);
    const typed = withContentType(storable.headers, slot.file);
    // Caches further out must tell the variants apart too.
    const headers = vary.length > 0 ? typed.set('Vary', given.get('vary') ?? vary.join(', ')) : typed;
    const announce = (): void => this.news.resolve({ kind: 'download', headers, length });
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
    const stored = size > 0 && this.store({ ...storable, headers }, this.digest, vary);
    announce();
    return { kind: 'complete', size, stored };
  }

  private store(storable: Storable, digest: string, vary: readonly string[]): boolean {
    const { slot, spool, context, startedAt, overtaken } = this;
    const tagged = isTagged(slot, storable);
    if (overtaken.has('deleted') || (overtaken.has('statfile') && !tagged) || context.isBeingDeleted(slot.file))
      return false;
    try {
      const content = spool.bytes ?? spool.path;
      if (spool.diskError !== undefined || content === undefined) throw spool.diskError;
      const target = context.store.variantFor(slot, vary, this.asked);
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
