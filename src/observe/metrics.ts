import { AggregatorRegistry } from 'prom-client';
import type { ServerState, ServerStats } from './server-stats.ts';
import { LATENCY_BUCKETS_MS, type RequestCount } from './worker-stats.ts';

type Sample = readonly [value: number, labels?: Record<string, string>, suffix?: string];

export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

function histogram({ farm, outcome, buckets, totalMs }: RequestCount): Sample[] {
  const bounds = [...LATENCY_BUCKETS_MS.map((ms) => `${ms / 1000}`), '+Inf'];
  return [
    ...bounds.map((le, index): Sample => [sum(buckets.slice(0, index + 1)), { farm, outcome, le }, '_bucket']),
    [totalMs / 1000, { farm, outcome }, '_sum'],
    [sum(buckets), { farm, outcome }, '_count'],
  ];
}

/** Prometheus' text format. Every label comes from the configuration or from a closed list, never from a visitor. */
export function formatMetrics(seen: ServerStats, state: ServerState): Promise<string> {
  const requests = [...seen.requests.values()];
  const reasons = (...outcomes: string[]): Sample[] =>
    requests
      .filter(({ outcome }) => outcomes.includes(outcome))
      .flatMap(({ farm, reasons }) => [...reasons].map(([reason, count]): Sample => [count, { farm, reason }]));
  const perDocroot = (field: 'bytes' | 'files' | 'evicted' | 'maxBytes'): Sample[] =>
    state.docroots.flatMap((each) =>
      each[field] === undefined ? [] : [[each[field], { docroot: each.docroot }] as const],
    );
  const families: [name: string, type: string, help: string, samples: readonly Sample[]][] = [
    [
      'requests_total',
      'counter',
      'Requests answered.',
      requests.map(({ farm, outcome, buckets }) => [sum(buckets), { farm, outcome }]),
    ],
    [
      'responses_total',
      'counter',
      'Responses, by class of status.',
      requests.flatMap(({ farm, statuses }) =>
        [...statuses].map(([digit, count]): Sample => [count, { farm, status: `${digit}xx` }]),
      ),
    ],
    [
      'response_bytes_total',
      'counter',
      'Bytes of bodies sent.',
      requests.map(({ farm, outcome, bytes }) => [bytes, { farm, outcome }]),
    ],
    ['hits_total', 'counter', 'Hits, by whether the copy was fresh.', reasons('hit')],
    ['misses_total', 'counter', 'Misses, by why there was no copy to serve.', reasons('miss')],
    ['uncacheable_total', 'counter', 'Requests that passed the cache by, by reason.', reasons('none')],
    [
      'request_duration_seconds',
      'histogram',
      'From the head of a request to the end of its answer.',
      requests.flatMap(histogram),
    ],
    [
      'render_up',
      'gauge',
      '1 if every worker can connect to the render.',
      seen.renders.map(({ farm, name, up }) => [Number(up), { farm, render: name }]),
    ],
    [
      'render_in_flight',
      'gauge',
      'Requests that await its answer.',
      seen.renders.map(({ farm, name, inFlight }) => [inFlight, { farm, render: name }]),
    ],
    [
      'render_score_seconds',
      'gauge',
      'Its average response time, with penalties.',
      seen.renders.flatMap(({ farm, name, scoresMs }) =>
        scoresMs.map(([category, ms]): Sample => [ms / 1000, { farm, render: name, category }]),
      ),
    ],
    [
      'render_queue_length',
      'gauge',
      'Requests that wait because of --render-limit.',
      [...seen.queues].map(([address, length]) => [length, { address }]),
    ],
    [
      'render_queue_refusals_total',
      'counter',
      'Requests turned away because the queue was full, or after --render-wait.',
      [...seen.queueRefusals].map(([key, count]): Sample => {
        const [reason = '', address = ''] = key.split(' ');
        return [count, { address, reason }];
      }),
    ],
    ['connections', 'gauge', "Visitors' open connections.", [[seen.connections]]],
    [
      'connections_limit',
      'gauge',
      '--max-connections, or what the limit on open files allows.',
      [[seen.connectionLimit]],
    ],
    [
      'connections_dropped_total',
      'counter',
      'Connections that were refused or cut off, by reason.',
      [...seen.dropped].map(([reason, count]) => [count, { reason }]),
    ],
    [
      'flushes_total',
      'counter',
      'Flushes accepted.',
      [...seen.flushCounts].map(([key, count]): Sample => {
        const [action = '', result = '', ...farm] = key.split(' ');
        return [count, { farm: farm.join(' '), action, result }];
      }),
    ],
    [
      'cdn_queue_length',
      'gauge',
      'Keys that wait to be purged.',
      state.cdns.map(({ farm, name, queued }) => [queued, { farm, cdn: name }]),
    ],
    [
      'cdn_purged_keys_total',
      'counter',
      'Keys that have been purged.',
      state.cdns.map(({ farm, name, purgedKeys }) => [purgedKeys, { farm, cdn: name }]),
    ],
    [
      'cdn_purges_total',
      'counter',
      'Calls to a CDN.',
      state.cdns.flatMap(({ farm, name, calls }) =>
        Object.entries(calls).map(([result, count]): Sample => [count, { farm, cdn: name, result }]),
      ),
    ],
    ['cache_bytes', 'gauge', 'Disk space that cached files take.', perDocroot('bytes')],
    ['cache_files', 'gauge', 'Cached files.', perDocroot('files')],
    ['cache_limit_bytes', 'gauge', '/maxSize.', perDocroot('maxBytes')],
    ['cache_evictions_total', 'counter', 'Files removed to stay under /maxSize.', perDocroot('evicted')],
    ['memory_bytes', 'gauge', 'What the memory tier holds.', [[seen.memoryBytes]]],
    ['kept_statuses', 'gauge', 'Answers that /statusTTL holds.', [[seen.keptStatuses]]],
    ['kept_status_bytes', 'gauge', 'The memory that they take in all workers.', [[seen.keptStatusBytes]]],
    ['memory_limit_bytes', 'gauge', '--memory.', [[state.memoryLimitBytes]]],
    ['resident_bytes', 'gauge', 'Resident memory of all workers.', [[seen.residentBytes]]],
    ['workers', 'gauge', 'Workers that answer.', [[seen.workers]]],
    ['worker_restarts_total', 'counter', 'Workers that were replaced.', [[state.workerRestarts]]],
    [
      'reloads_total',
      'counter',
      'Reloads of the configuration.',
      [
        [state.reloads.succeeded, { result: 'ok' }],
        [state.reloads.failed, { result: 'failed' }],
      ],
    ],
    [
      'fleet_connected',
      'gauge',
      '1 while the flush stream is being followed.',
      state.fleetConnected === undefined ? [] : [[Number(state.fleetConnected)]],
    ],
    ['start_time_seconds', 'gauge', 'When the server started.', [[state.startedAt / 1000]]],
  ];
  const metrics = families.map(([short, type, help, samples]) => {
    const name = `dispatchd_${short}`;
    return {
      name,
      type,
      help,
      aggregator: 'sum',
      values: samples.map(([value, labels = {}, suffix = '']) => ({ value, labels, metricName: name + suffix })),
    };
  });
  return AggregatorRegistry.aggregate([metrics]).metrics();
}
