import { detach } from '../base/strings.ts';
import type { FlushEvent } from '../farm/farm.ts';
import type { RawRequest } from '../http/raw-request.ts';
import type { QueueRefusal } from '../render/admission/render-queue.ts';
import type { RequestEvent } from './log.ts';
import type { TailBatch } from './tail.ts';

export const LATENCY_BUCKETS_MS = [1, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000] as const;
const MAX_URLS = 500;
const MAX_FLUSHES = 1000;
const URL_CHARACTERS = 200;

/** Why a connection was closed by us without an answer, or to make room. */
export type DropReason = 'limit' | 'shed' | 'timeout' | 'stalled' | 'proxy-protocol' | 'tls';

export interface RequestCount {
  readonly farm: string;
  readonly outcome: string;
  /** By reason, and by class of status. */
  readonly reasons: Map<string, number>;
  readonly statuses: Map<number, number>;
  /** One more than there are bounds, for the rest. Not cumulative. */
  readonly buckets: number[];
  totalMs: number;
  bytes: number;
}

export interface RenderState {
  readonly farm: string;
  readonly name: string;
  readonly address: string;
  readonly up: boolean;
  readonly inFlight: number;
  /** By category. */
  readonly scoresMs: readonly (readonly [string, number])[];
}

/** What a worker has counted since it last reported, and how it stands now. Plain data. */
export interface Report {
  readonly requests: readonly RequestCount[];
  /** Keyed by reason, a blank, and the visitor's URL. */
  readonly misses: ReadonlyMap<string, number>;
  /** Keyed by label, a blank, and the place. */
  readonly blocks: ReadonlyMap<string, number>;
  /** Keyed by the visitor's URL. */
  readonly blockedUrls: ReadonlyMap<string, number>;
  readonly tails: readonly TailBatch[];
  readonly flushes: readonly (FlushEvent & { readonly at: number })[];
  readonly dropped: ReadonlyMap<DropReason, number>;
  /** Keyed by reason, a blank, and the render's address. */
  readonly queueRefusals: ReadonlyMap<string, number>;
  readonly renders: readonly RenderState[];
  /** How many requests wait for each render's address. */
  readonly queues: ReadonlyMap<string, number>;
  readonly connections: number;
  readonly connectionLimit: number;
  readonly memoryBytes: number;
  /** What `/statusTTL` holds. */
  readonly keptStatuses: number;
  readonly keptStatusBytes: number;
  readonly residentBytes: number;
}

export function increment<Key>(counts: Map<Key, number>, key: Key, by = 1): void {
  counts.set(key, (counts.get(key) ?? 0) + by);
}

export function emptyCount(farm: string, outcome: string): RequestCount {
  return {
    farm,
    outcome,
    reasons: new Map(),
    statuses: new Map(),
    buckets: Array(LATENCY_BUCKETS_MS.length + 1).fill(0),
    totalMs: 0,
    bytes: 0,
  };
}

/** With the names of its parameters and not their values, so that requests of one kind add up. */
function shortUrl({ target, headers, peer }: RawRequest): string {
  const scheme = peer.tls || headers.get('x-forwarded-proto') === 'https' ? 'https' : 'http';
  const origin = target.startsWith('/') ? `${scheme}://${headers.get('host') ?? 'localhost'}` : '';
  const url = (origin + target).slice(0, URL_CHARACTERS);
  return url.includes('?') ? url.replace(/\?.*/s, (query) => query.replace(/=[^&]*/g, '=')) : url;
}

function countUrl(counts: Map<string, number>, key: string): void {
  if (counts.has(key)) increment(counts, key);
  else if (counts.size < MAX_URLS) counts.set(detach(key), 1);
}

/** Counts in one worker, as cheaply as it can. The primary collects the counts, so they outlive the worker. */
export class WorkerStats {
  private requests = new Map<string, Map<string, RequestCount>>();
  private misses = new Map<string, number>();
  private blocks = new Map<string, number>();
  private blockedUrls = new Map<string, number>();
  private flushes: (FlushEvent & { at: number })[] = [];
  private drops = new Map<DropReason, number>();
  private queueRefusals = new Map<string, number>();

  request({ rawRequest, notes, status, elapsedMs, bytes }: RequestEvent): void {
    const { farm = '', outcome, reason, filterRule, target } = notes;
    const count = this.countOf(farm, outcome);
    const bucket = LATENCY_BUCKETS_MS.findIndex((bound) => elapsedMs <= bound);
    const index = bucket < 0 ? LATENCY_BUCKETS_MS.length : bucket;
    count.buckets[index] = (count.buckets[index] ?? 0) + 1;
    count.totalMs += elapsedMs;
    count.bytes += bytes;
    increment(count.statuses, Math.floor(status / 100));
    if (reason) increment(count.reasons, reason);
    if (outcome === 'blocked' && status !== 403)
      increment(
        this.blocks,
        filterRule ? `${filterRule.label} ${filterRule.place.file}:${filterRule.place.line}` : ' ',
      );
    if (outcome === 'blocked') countUrl(this.blockedUrls, shortUrl(rawRequest));
    else if (outcome !== 'hit' && reason && target !== undefined)
      countUrl(this.misses, `${reason} ${shortUrl(rawRequest)}`);
  }

  countFlush(event: FlushEvent, at: number): void {
    if (this.flushes.length < MAX_FLUSHES)
      this.flushes.push({ ...event, handle: detach(event.handle.slice(0, URL_CHARACTERS)), at });
  }

  dropped(reason: DropReason): void {
    increment(this.drops, reason);
  }

  queueRefusal(address: string, reason: QueueRefusal): void {
    increment(this.queueRefusals, `${reason} ${address}`);
  }

  /** Hands the counts over, and starts again from nothing. */
  drain(): Pick<Report, 'requests' | 'misses' | 'blocks' | 'blockedUrls' | 'flushes' | 'dropped' | 'queueRefusals'> {
    const { misses, blocks, blockedUrls, flushes, drops, queueRefusals } = this;
    const requests = [...this.requests.values()].flatMap((byOutcome) => [...byOutcome.values()]);
    Object.assign(this, new WorkerStats());
    return { requests, misses, blocks, blockedUrls, flushes, dropped: drops, queueRefusals };
  }

  private countOf(farm: string, outcome: string): RequestCount {
    const known = this.requests.get(farm)?.get(outcome);
    if (known) return known;
    const count = emptyCount(farm, outcome);
    this.requests.set(farm, (this.requests.get(farm) ?? new Map()).set(outcome, count));
    return count;
  }
}
