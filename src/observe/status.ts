// Builds the JSON behind the status page.

import { basename } from 'node:path';
import { REASONS } from '../http/reasons.ts';
import { type ServerState, type ServerStats, topEntries } from './server-stats.ts';

const RANKED = 10;
const TEXTS = new Map<string, string>(Object.entries(REASONS));

function splitKey(key: string): [string, string] {
  const blank = key.indexOf(' ');
  return [key.slice(0, blank), key.slice(blank + 1)];
}

/** What the status page shows. It is not a stable API. */
export function statusOf(stats: ServerStats, state: ServerState, now: number, sinceSecond: number): object {
  const totals: Record<string, number> = {};
  for (const { outcome, buckets } of stats.requests.values())
    totals[outcome] = buckets.reduce((sum, count) => sum + count, totals[outcome] ?? 0);
  const { flushes, workers, memoryBytes, keptStatuses } = stats;
  const history = stats.history.filter(({ second }) => !(second < sinceSecond));
  const renders = stats.renders.map((render) => ({ ...render, queued: stats.queues.get(render.address) ?? 0 }));
  const blockedUrls = topEntries(stats.blockedUrls, RANKED).map(([url, count]) => ({ url, count }));
  const misses = topEntries(stats.misses, RANKED).map(([key, count]) => {
    const [reason, url] = splitKey(key);
    return {
      url,
      count,
      why: reason === 'absent' ? 'was not in the cache' : TEXTS.get(reason)?.replace(/^[^:]*: /, ''),
    };
  });
  const blocks = topEntries(stats.blocks, RANKED).map(([key, count]) => {
    const [label, place] = splitKey(key);
    return { label: place === '' ? 'no rule matched' : label, place: basename(place), count };
  });
  return {
    ...state,
    now,
    totals,
    history,
    renders,
    flushes,
    workers,
    memoryBytes,
    keptStatuses,
    misses,
    blocks,
    blockedUrls,
  };
}
