import { expect, test } from 'vitest';
import { ask } from '../support/http.ts';
import { twoWorkers } from '../support/workers.ts';

const FILTER = '/filter { { /type "allow" /url "*" } { /type "deny" /url "/secret*" } }';

test('metrics are summed over workers, outlive one, and hold no text of a visitor', async () => {
  const it = await twoWorkers({ farm: FILTER, args: ['--admin', '127.0.0.1:0'] });
  const port = Number((await it.said(/admin on http:\/\/127.0.0.1:(\d+)/))[1]);
  for (const path of ['/a.html', '/a.html', '/a.html', '/a.html', '/a.html?zebra', '/secret-zebra'])
    await it.get(path, { Host: 'zebra' });
  await it.flush('/zebra');
  const expected = [
    'dispatchd_requests_total{farm="site",outcome="hit"} 3',
    'dispatchd_requests_total{farm="site",outcome="miss"} 1',
    'dispatchd_requests_total{farm="site",outcome="blocked"} 1',
    'dispatchd_uncacheable_total{farm="site",reason="query"} 1',
    'dispatchd_request_duration_seconds_bucket{farm="site",outcome="hit",le="+Inf"} 3',
    'dispatchd_flushes_total{farm="site",action="Activate",result="ok"} 1',
    'dispatchd_render_up{farm="site",render="r0"} 1',
    `dispatchd_cache_files{docroot="${it.docroot}"} 1`,
    'dispatchd_workers 2',
  ];
  const { text } = await ask(port, '/metrics');
  expect(text.split('\n')).toEqual(expect.arrayContaining(expected));
  expect(text).toMatch(/^dispatchd_memory_bytes [1-9]/m);
  expect(text).toMatch(/^dispatchd_render_score_seconds\{.*\} 0\.\d/m);
  expect(text).not.toContain('zebra');
  process.kill((await it.pids())[0], 'SIGKILL');
  await it.said(/has been replaced/);
  expect((await ask(port, '/metrics')).text.split('\n')).toEqual(expect.arrayContaining(expected));
});
