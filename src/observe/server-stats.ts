import type { CdnState } from '../cdn/purger.ts';
import { emptyCount, increment, type RenderState, type Report, type RequestCount } from './worker-stats.ts';

const HISTORY_POINTS = 3600;
const SHOWN_FLUSHES = 12;
const MAX_RANKED = 1000;

/** The requests of one second by outcome, and among them those with a `5xx`. `queued` is how many waited for a render at its end. */
export interface Point {
  readonly second: number;
  readonly counts: Record<string, number>;
}

export interface DocrootState {
  readonly docroot: string;
  readonly files: number;
  readonly bytes: number;
  readonly maxBytes: number | undefined;
  readonly evicted: number;
}

/** What only the primary knows. */
export interface ServerState {
  readonly ready: boolean;
  readonly startedAt: number;
  readonly reloads: { readonly succeeded: number; readonly failed: number };
  readonly lastReload: { readonly at: number; readonly problem: string | undefined } | undefined;
  readonly cdns: readonly CdnState[];
  readonly workerRestarts: number;
  readonly docroots: readonly DocrootState[];
  readonly memoryLimitBytes: number;
  /** Undefined without --fleet. */
  readonly fleetConnected: boolean | undefined;
}

/** Adds to a ranking. When it is full its lower half is dropped, so that a new entry can build up its count. */
function rank(ranking: Map<string, number>, added: ReadonlyMap<string, number>): void {
  for (const [key, count] of added) increment(ranking, key, count);
  if (ranking.size > MAX_RANKED)
    for (const [key] of topEntries(ranking, ranking.size).slice(MAX_RANKED / 2)) ranking.delete(key);
}

export function topEntries(ranking: ReadonlyMap<string, number>, count: number): [string, number][] {
  return [...ranking].sort((a, b) => b[1] - a[1]).slice(0, count);
}

/** Each worker has its own view of a render. It is up if it is so for all; scores are averaged. */
function mergeRenders(views: readonly RenderState[]): RenderState[] {
  const groups = new Map<string, RenderState[]>();
  for (const view of views)
    groups.set(`${view.farm} ${view.name}`, [...(groups.get(`${view.farm} ${view.name}`) ?? []), view]);
  return [...groups.values()].flatMap(([first, ...others]) => {
    if (!first) return [];
    const all = [first, ...others];
    const mean = (index: number): number =>
      all.reduce((sum, view) => sum + (view.scoresMs[index]?.[1] ?? 0), 0) / all.length;
    const scoresMs = first.scoresMs.map(([category], index) => [category, mean(index)] as const);
    return [
      {
        ...first,
        scoresMs,
        up: all.every(({ up }) => up),
        inFlight: all.reduce((sum, { inFlight }) => sum + inFlight, 0),
      },
    ];
  });
}

/** The sum of what all workers have reported. */
export class ServerStats {
  readonly requests = new Map<string, RequestCount>();
  readonly misses = new Map<string, number>();
  readonly blocks = new Map<string, number>();
  readonly blockedUrls = new Map<string, number>();
  /** Keyed by action, result and farm, with blanks between. */
  readonly flushCounts = new Map<string, number>();
  flushes: Report['flushes'] = [];
  history: Point[] = [];
  renders: readonly RenderState[] = [];
  readonly dropped = new Map<string, number>();
  /** Keyed by reason, a blank, and the render's address. */
  readonly queueRefusals = new Map<string, number>();
  readonly queues = new Map<string, number>();
  connections = 0;
  connectionLimit = 0;
  workers = 0;
  memoryBytes = 0;
  keptStatuses = 0;
  keptStatusBytes = 0;
  residentBytes = 0;

  /** Takes one report from each worker that answered. */
  absorb(reports: readonly Report[], now: number): void {
    const second = Math.floor(now / 1000);
    if (this.history.at(-1)?.second !== second)
      this.history = [...this.history.slice(1 - HISTORY_POINTS), { second, counts: {} }];
    for (const report of reports) this.count(report);
    this.workers = reports.length;
    // Every worker holds the same answers, so this is the maximum and not the sum.
    this.keptStatuses = Math.max(0, ...reports.map(({ keptStatuses }) => keptStatuses));
    this.renders = mergeRenders(reports.flatMap(({ renders }) => renders));
    this.queues.clear();
    for (const [address, length] of reports.flatMap(({ queues }) => [...queues]))
      increment(this.queues, address, length);
    const [point, queued] = [this.history.at(-1), [...this.queues.values()].reduce((sum, length) => sum + length, 0)];
    if (point && queued > 0) point.counts.queued = queued;
    for (const gauge of [
      'connections',
      'connectionLimit',
      'memoryBytes',
      'keptStatusBytes',
      'residentBytes',
    ] as const) {
      this[gauge] = reports.reduce((sum, report) => sum + report[gauge], 0);
    }
  }

  /** Takes the counts of one report, which may have come late. */
  count({ requests, misses, blocks, blockedUrls, flushes, dropped, queueRefusals }: Report): void {
    const counts = this.history.at(-1)?.counts ?? {};
    for (const added of requests) {
      const key = `${added.outcome} ${added.farm}`;
      const total = this.requests.get(key) ?? emptyCount(added.farm, added.outcome);
      this.requests.set(key, total);
      for (const [reason, count] of added.reasons) increment(total.reasons, reason, count);
      for (const [status, count] of added.statuses) increment(total.statuses, status, count);
      for (const [index, count] of added.buckets.entries()) {
        total.buckets[index] = (total.buckets[index] ?? 0) + count;
        counts[added.outcome] = (counts[added.outcome] ?? 0) + count;
      }
      if (added.statuses.has(5)) counts['5xx'] = (counts['5xx'] ?? 0) + (added.statuses.get(5) ?? 0);
      total.totalMs += added.totalMs;
      total.bytes += added.bytes;
    }
    for (const [reason, count] of dropped) increment(this.dropped, reason, count);
    for (const [key, count] of queueRefusals) increment(this.queueRefusals, key, count);
    rank(this.misses, misses);
    rank(this.blocks, blocks);
    rank(this.blockedUrls, blockedUrls);
    this.countFlushes(flushes);
  }

  countFlushes(flushes: Report['flushes']): void {
    for (const { action, problem, farm } of flushes)
      increment(this.flushCounts, `${action} ${problem === undefined ? 'ok' : 'failed'} ${farm}`);
    this.flushes = [...flushes.toReversed(), ...this.flushes].sort((a, b) => b.at - a.at).slice(0, SHOWN_FLUSHES);
  }
}
