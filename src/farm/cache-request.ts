// Answers a cacheable request: with a hit, by waiting for a fill, or with a stale copy if the render fails.

import { Cancellation } from '../base/cancellation.ts';
import { yieldToBatch } from '../base/promises.ts';
import { TICK_MS } from '../cache/cache-clock.ts';
import { isRenderFault } from '../cache/fill/fill.ts';
import { SPOOL_MEMORY_BYTES } from '../cache/fill/spool.ts';
import { judgeResponse } from '../cache/fill/storable.ts';
import type { Download, Waiter } from '../cache/fill/waiter.ts';
import type { Slot } from '../cache/layout/slot.ts';
import type { FillEnding } from '../cache/messages.ts';
import { type Entry, withValidators } from '../cache/store/entry.ts';
import type { Lookup } from '../cache/store/store.ts';
import { applyConditions, isConditional, partialReply, wantedSpan } from '../http/conditional.ts';
import { secondOf } from '../http/date.ts';
import { HeaderList } from '../http/headers.ts';
import {
  type Answer,
  discard,
  errorReply,
  failureReply,
  NO_BODY,
  type Reply,
  type Request,
  VISITOR_LEFT,
  withHeaders,
} from '../http/message.ts';
import type { Reason } from '../http/reasons.ts';
import { RequestNotes } from '../http/request-notes.ts';
import { askAuthChecker } from './access/auth-checker.ts';
import { noteSources } from './cdn-headers.ts';
import type { Farm } from './farm.ts';
import { withoutIgnoredParameters } from './query.ts';
import { mayKeepStatuses, StatusTtlLookup } from './status-ttl.ts';

/** After this many fills of others have come to nothing, a visitor stops waiting and asks for themselves. */
const MAX_WAITS = 3;
/** A range that starts no further than this ahead of a fill waits for it; one beyond goes to the render. */
const RANGE_REACH_BYTES = 1024 * 1024;
/**
 * How long a visit that got a stale copy counts as waiting for the new one. A fill with no waiter is not sent again, and
 * gives way to others when its render is busy, so this must outlast a wait for the render and a slow answer.
 */
const BACKGROUND_WAIT_MS = 30_000;
/** A later visit waits too if it comes this long after the last one that did, so a page with visitors always has a waiter. */
const BACKGROUND_REJOIN_MS = 5000;

/** The path of one cacheable request: look up, then deliver a hit or wait for a fill. */
export class CacheRequest {
  private waits = 0;
  private rereads = 0;
  /** Lines from the auth checker. */
  private granted = HeaderList.EMPTY;
  /**
   * The time of the last flush before this request arrived. A file that was fetched after it is fresh enough for this
   * request.
   */
  private readonly lastFlushAt: number;
  /** Set once a fill has turned out too old: only one that started after this time is joined. */
  private startedAfter = 0;
  /** Undefined unless `/statusTTL` applies to this request. */
  private readonly statusTtl: StatusTtlLookup | undefined;

  constructor(
    private readonly farm: Farm,
    private readonly request: Request,
    private readonly slot: Slot,
    /** True until the auth checker has agreed. Until then the visitor may get only what their own request fetched. */
    private needsPermission: boolean,
  ) {
    this.statusTtl = mayKeepStatuses(farm.config, needsPermission)
      ? new StatusTtlLookup(farm, request, slot)
      : undefined;
    this.lastFlushAt = farm.services.cache.store.cacheClock.lastFlushAt;
  }

  /**
   * `waitedFor` is the start time of a fill that this request waited for. That fill's file is served even if a later
   * flush has outdated it.
   */
  run(waitedFor?: number): Answer {
    const { cache } = this.farm.services;
    const { store, prefetcher } = cache;
    const { slot, request } = this;
    const endOfPause = cache.endOfPause(slot);
    if (endOfPause) return endOfPause.then(() => this.run(waitedFor));
    const keptEarly = this.statusTtl?.answerWithoutDisk();
    if (keptEarly) return keptEarly;
    const known = store.lookUpInIndex(slot, request.headers);
    // A file that a fill has just written is in the page cache.
    const prefetched = waitedFor === undefined ? prefetcher.prefetch(slot, known?.entry, request) : undefined;
    if (known && !prefetched) return this.answerFrom(known, waitedFor);
    return (prefetched ?? yieldToBatch()).then(() =>
      this.answerFrom(store.lookUp(slot, request.headers, true), waitedFor),
    );
  }

  private answerFrom(found: Lookup, waitedFor: number | undefined): Answer {
    const { farm, request, slot } = this;
    if (!farm.mayReadCache) return this.passSuperseded(false);
    if (found.state === 'uncacheable') return farm.pass(request, found.reason);
    if (request.purpose === 'refetch' && found.reason !== 'cached') return this.miss('absent', false);
    const isAwaitedVersion =
      'entry' in found && found.state === 'stale' && Math.abs(found.entry.fetchedAt - (waitedFor ?? 0)) < TICK_MS / 2;
    const isUsable = isAwaitedVersion || found.state === 'usable' || found.state === 'revalidate';
    if (isUsable) {
      if (this.needsPermission)
        return this.checkPermission().then((may) => (may ? this.run(waitedFor) : farm.pass(request, 'auth-checker')));
      const reply = this.deliver(found.entry, isAwaitedVersion ? 'cached' : found.reason);
      if (reply && found.state === 'revalidate') this.fillInBackground();
      if (reply) return reply;
      // The file has changed on disk, where another worker may have stored a newer one.
      if (this.rereads++ === 0) return this.run();
    }
    const kept = this.statusTtl?.answer(found.state === 'absent');
    if (kept) return kept;
    const hasFallback = found.state === 'stale' && slot.config.serveStaleOnError;
    if (request.method === 'HEAD') return this.passHead(hasFallback);
    return this.miss(isUsable ? 'absent' : found.reason, hasFallback);
  }

  private async checkPermission(): Promise<boolean> {
    if (!this.needsPermission) return true;
    const granted = await askAuthChecker(this.farm, this.request);
    this.granted = granted ?? HeaderList.EMPTY;
    this.needsPermission = granted === undefined;
    return granted !== undefined;
  }

  private withGranted(reply: Reply): Reply {
    const { granted } = this;
    if (granted === HeaderList.EMPTY) return reply;
    return withHeaders(reply, reply.headers.filter((key) => !granted.has(key)).concat(granted));
  }

  private deliver(entry: Entry, reason: Reason): Reply | undefined {
    const { request, slot } = this;
    const { store } = this.farm.services.cache;
    // The file may be opened late only if it is then read. A HEAD or a 304 would not notice that it has changed.
    const mayDefer = request.notes.isRepeatable && request.method === 'GET' && !isConditional(request.headers);
    const body = store.open(entry, !request.headers.has('accept-encoding'), mayDefer && reason === 'cached');
    if (!body) return undefined;
    // The look-up has just read the clock.
    const { lastReading: now, wallTime } = store.cacheClock;
    request.notes.outcome = 'hit';
    request.notes.reason = reason;
    if (this.farm.cdn) {
      noteSources(request.notes, slot, entry.tags, store.statfilesInForce(entry.governing));
      request.notes.residentVersion = entry.isResident ? entry : undefined;
    }
    const whole = this.withGranted({ status: 200, headers: entry.headers(now, wallTime, slot.config.enableTtl), body });
    return applyConditions(request, whole, entry.hasAmbiguousDate(wallTime));
  }

  /** Starts or joins a fill for which no visitor waits: under `/staleWhileRevalidate`, or for an overdue re-fetch or an error page. */
  private fillInBackground(): void {
    const { farm, slot } = this;
    const { cache, clock } = farm.services;
    const request = { ...this.request, method: 'GET', notes: new RequestNotes() };
    if (
      farm.isSuperseded ||
      cache.hasActiveFill(slot, { headers: request.headers, rendersId: farm.rendersId }, BACKGROUND_REJOIN_MS) ||
      cache.recentUncacheableReason(slot)
    )
      return;
    const leave = new Cancellation();
    const cancelTimer = clock.after(BACKGROUND_WAIT_MS, () => leave.cancel());
    void cache.join(slot, this.waiter(request, leave, true), true).then((result) => {
      cancelTimer();
      if (result.kind === 'download') result.lease.release();
      else if (result.kind === 'own') discard(result.reply.body);
    });
  }

  private waiter(request: Request, disconnect: Cancellation, triesOnce: boolean): Waiter {
    const url = withoutIgnoredParameters(this.slot.config, request.url);
    const asked = url === request.url ? request : { ...request, url };
    return {
      headers: request.headers,
      rendersId: this.farm.rendersId,
      disconnect,
      statusIdentity: this.statusTtl?.statusIdentity,
      fetch: (demand) => this.farm.ask(asked, 'whole', triesOnce, demand),
    };
  }

  /** The stale copy, if it may be served; else the failure. It is looked up anew: a flush may have deleted it. */
  private async staleOr(failure: Reply): Promise<Reply> {
    const { slot, request } = this;
    const { store } = this.farm.services.cache;
    const mayServe = slot.config.serveStaleOnError && request.purpose !== 'refetch';
    if (!mayServe || !('entry' in store.lookUp(slot, request.headers)) || !(await this.checkPermission()))
      return failure;
    const found = store.lookUp(slot, request.headers);
    const stale = 'entry' in found && this.farm.mayReadCache ? this.deliver(found.entry, 'stale-on-error') : undefined;
    if (!stale) return failure;
    discard(failure.body);
    return withHeaders(stale, stale.headers.add('Warning', '111 - "Revalidation Failed"'));
  }

  private async passHead(triesOnce: boolean): Promise<Reply> {
    const { request } = this;
    request.notes.reason = 'head-miss';
    const { cache } = this.farm.services;
    const { cacheClock } = cache.store;
    const askedAt = cacheClock.stamp();
    const { reply } = await this.farm.ask(request, 'pass', triesOnce);
    // A fill would ask for the whole body, and for no content coding. A 304 counts as not storable, since it need not
    // repeat the `Cache-Control` that makes its page private.
    const coding = reply.headers.get('content-encoding');
    const isNegotiated = coding !== undefined && request.headers.get('accept-encoding')?.includes(coding);
    const headers = isNegotiated ? reply.headers.without('content-encoding') : reply.headers;
    const asFilled = { ...reply, headers, status: reply.status === 206 ? 200 : reply.status };
    request.notes.isStorable = typeof judgeResponse(this.slot.config, asFilled, askedAt, cacheClock) !== 'string';
    if (reply.status > 300 && reply.status !== 304)
      cache.removeIfGone(this.slot, request.headers, reply.status, askedAt);
    return isRenderFault(reply.status) ? this.staleOr(reply) : this.withoutUnstoredValidators(reply);
  }

  /** A hit will carry validators of ours in place of those that `/headers` does not store, and these would not match. */
  private withoutUnstoredValidators(reply: Reply): Reply {
    if (!this.request.notes.isStorable) return reply;
    const unstored = ['etag', 'last-modified'].filter((key) => !this.slot.config.headers.includes(key));
    return withHeaders(reply, reply.headers.without(...unstored));
  }

  private async passSuperseded(triesOnce: boolean): Promise<Reply> {
    const { farm, request } = this;
    request.notes.outcome = 'none';
    request.notes.reason = 'farm-superseded';
    const { reply } = await farm.ask(request, 'pass', triesOnce);
    return isRenderFault(reply.status) ? this.staleOr(reply) : reply;
  }

  private async miss(reason: Reason, hasFallback: boolean): Promise<Reply> {
    const { farm, request, slot } = this;
    const { cache } = farm.services;
    await yieldToBatch();
    if (farm.isSuperseded) return this.passSuperseded(hasFallback);
    const uncacheableReason = cache.recentUncacheableReason(slot);
    // A fill would fetch all of it, only to find once more that it cannot be kept.
    if (uncacheableReason && request.headers.has('range')) return this.passRange(uncacheableReason);
    request.notes.outcome = 'miss';
    request.notes.reason = reason;
    const shared = !uncacheableReason && this.waits++ < MAX_WAITS;
    const result = await cache.join(
      slot,
      this.waiter(request, request.peer.disconnect, hasFallback),
      shared,
      this.startedAfter,
    );
    if (result.kind === 'download') {
      if (result.fill.startedAt > this.lastFlushAt || result.fill.isFreshAfterFlushes(result))
        return this.receive(result);
      // A flush came between the fill's start and this request, and it concerns the page.
      result.lease.release();
      this.startedAfter = this.lastFlushAt;
      return this.run();
    }
    if (result.kind === 'kept') {
      request.notes.isKeptStatus = true;
      return result.reply;
    }
    if (result.kind !== 'own' && result.kind !== 'left') return this.afterOthersFill(result, hasFallback);
    request.notes.outcome = 'none';
    if (result.kind === 'left') {
      // Visitors give up on an error page while the render is busy, and it would never be cached without a waiter.
      if (request.notes.isForErrorPage) this.fillInBackground();
      return errorReply(VISITOR_LEFT);
    }
    request.notes.reason = result.reason ?? reason;
    return isRenderFault(result.reply.status)
      ? this.staleOr(result.reply)
      : this.deliverUncacheable(result.reply, result.reason);
  }

  /** The render was asked for the whole body, whatever the visitor wanted. */
  private async deliverUncacheable(whole: Reply, reason: Reason = 'response-no-cache'): Promise<Reply> {
    const { request } = this;
    const { status, headers, body } = whole;
    if (status !== 200 || body.kind !== 'stream' || !request.headers.has('range'))
      return applyConditions(request, whole);
    const span = body.length === undefined ? undefined : wantedSpan(request.headers, headers, body.length);
    const isFar = body.length === undefined || (typeof span === 'object' && span.start > RANGE_REACH_BYTES);
    if (!isFar) return applyConditions(request, whole);
    discard(body);
    return this.passRange(reason);
  }

  /** A render that ignores `Range` sends all of the body, of which the visitor still gets their part. */
  private async passRange(reason: Reason): Promise<Reply> {
    return this.withoutUnstoredValidators(applyConditions(this.request, await this.farm.pass(this.request, reason)));
  }

  private afterOthersFill(ending: FillEnding, hasFallback: boolean): Answer {
    if (ending.kind === 'failed' || (ending.kind === 'uncacheable' && isRenderFault(ending.status) && hasFallback)) {
      this.request.notes.outcome = 'none';
      return this.staleOr(failureReply(ending.status));
    }
    if (ending.kind === 'uncacheable') this.waits = MAX_WAITS;
    return this.run(ending.kind === 'complete' && ending.startedAt > this.lastFlushAt ? ending.startedAt : undefined);
  }

  private async receive(download: Download): Promise<Reply> {
    const { fill, lease, ownHeaders: own } = download;
    const { farm, request } = this;
    const { spool } = fill;
    noteSources(request.notes, this.slot, download.tags, fill.dependencies.statfiles);
    if (request.purpose === 'refetch') {
      // Nobody reads this body. A fill that cannot write to disk waits for its slowest reader, so we must not count as one.
      lease.release();
      const isComplete = (await fill.ended.promise).kind === 'complete';
      return isComplete ? { status: 200, headers: HeaderList.EMPTY, body: NO_BODY } : errorReply(502);
    }
    if (!own && !(await this.checkPermission())) {
      lease.release();
      return farm.pass(request, 'auth-checker');
    }
    if (isConditional(request.headers) && (download.length ?? 0) <= SPOOL_MEMORY_BYTES) await spool.wholeOrLarge();
    if (!own && !farm.mayReadCache) {
      lease.release();
      return this.passSuperseded(false);
    }
    if (spool.state === 'broken') {
      lease.release();
      request.notes.outcome = 'none';
      return this.staleOr(errorReply(502));
    }

    // Validators are those that a hit will carry, or none, so that what the visitor learns now stays true.
    let headers = download.headers;
    const hasDate = !fill.needsLaterLastModified && secondOf(fill.startedAt) <= secondOf(farm.services.clock.now());
    if (fill.digest !== undefined) headers = withValidators(headers, fill.digest, hasDate ? fill.startedAt : undefined);
    const stored = headers;
    if (own)
      headers = own.filter((key) => !stored.has(key) && key !== 'etag' && key !== 'last-modified').concat(stored);
    const { bytes } = spool;
    if (bytes) {
      lease.release();
      return applyConditions(request, this.withGranted({ status: 200, headers, body: { kind: 'bytes', bytes } }));
    }

    const length = spool.state === 'complete' ? spool.size : download.length;
    const whole = applyConditions(
      request,
      this.withGranted({ status: 200, headers, body: { kind: 'omitted', length } }),
    );
    if (whole.status !== 200) {
      lease.release();
      return whole;
    }
    const span = length === undefined ? undefined : wantedSpan(request.headers, headers, length);
    if (typeof span === 'object' && length !== undefined && span.start <= spool.size + RANGE_REACH_BYTES) {
      const stream = lease.stream(span.start, span.length);
      return partialReply(whole.headers, span, length, { kind: 'stream', stream, length: span.length });
    }
    if (span !== undefined || (length === undefined && request.headers.has('range'))) {
      lease.release();
      request.notes.isStorable = true;
      return this.passRange('range-miss');
    }
    return { ...whole, body: { kind: 'stream', stream: lease.stream(), length } };
  }
}
