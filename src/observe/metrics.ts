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
export function formatMetrics(stats: ServerStats, state: ServerState): Promise<string> {
  const requests = [...stats.requests.values()];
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
    ['uncacheable_total', 'counter', 'Requests that bypassed the cache, by reason.', reasons('none')],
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
      stats.renders.map(({ farm, name, up }) => [Number(up), { farm, render: name }]),
    ],
    [
      'render_in_flight',
      'gauge',
      'Requests that await an answer from the render.',
      stats.renders.map(({ farm, name, inFlight }) => [inFlight, { farm, render: name }]),
    ],
    [
      'render_score_seconds',
      'gauge',
      'The average response time of the render, with penalties.',
      stats.renders.flatMap(({ farm, name, scoresMs }) =>
        scoresMs.map(([category, ms]): Sample => [ms / 1000, { farm, render: name, category }]),
      ),
    ],
    [
      'render_queue_length',
      'gauge',
      'Requests that wait because of --render-limit.',
      [...stats.queues].map(([address, length]) => [length, { address }]),
    ],
    [
      'render_queue_refusals_total',
      'counter',
      'Requests turned away because the queue was full, or after --render-wait.',
      [...stats.queueRefusals].map(([key, count]): Sample => {
        const [reason = '', address = ''] = key.split(' ');
        return [count, { address, reason }];
      }),
    ],
    ['connections', 'gauge', "Visitors' open connections.", [[stats.connections]]],
    [
      'connections_limit',
      'gauge',
      '--max-connections, or what the limit on open files allows.',
      [[stats.connectionLimit]],
    ],
    [
      'connections_dropped_total',
      'counter',
      'Connections that were refused or cut off, by reason.',
      [...stats.dropped].map(([reason, count]) => [count, { reason }]),
    ],
    [
      'flushes_total',
      'counter',
      'Flushes accepted.',
      [...stats.flushCounts].map(([key, count]): Sample => {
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
    ['memory_bytes', 'gauge', 'What the memory tier holds.', [[stats.memoryBytes]]],
    ['kept_statuses', 'gauge', 'Answers that /statusTTL holds.', [[stats.keptStatuses]]],
    [
      'kept_status_bytes',
      'gauge',
      'The memory that answers kept by /statusTTL take in all workers.',
      [[stats.keptStatusBytes]],
    ],
    ['memory_limit_bytes', 'gauge', '--memory.', [[state.memoryLimitBytes]]],
    ['resident_bytes', 'gauge', 'Resident memory of all workers.', [[stats.residentBytes]]],
    ['workers', 'gauge', 'Workers that answer.', [[stats.workers]]],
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
