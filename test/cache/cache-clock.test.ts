import { utimesSync } from 'node:fs';
import { expect, test } from 'vitest';
import { FakeClock } from '../support/clock.ts';
import { cluster } from '../support/cluster.ts';
import { startRender } from '../support/http.ts';
import { anyText, loadText, scene } from '../support/scene.ts';

const HOUR = 3_600_000;
const STALE = 'caching: stat file is more recent';

test('a clock set back stretches no lifetime and no grace', async () => {
  const script = ({ url }, response) => void (url === '/a.css' && response.setHeader('Cache-Control', 'max-age=10'));
  const it = await scene({ cache: '/enableTTL "1" /gracePeriod "10"', script });
  await it.infos('/a.css', '/b.html');
  await it.flush('/other');
  it.clock.advance(-HOUR);
  it.clock.advance(9000);
  expect(await it.infos('/a.css', '/b.html')).toEqual(['cached', expect.stringMatching(/^cached.*grace/)]);
  it.clock.advance(1100);
  expect(await it.infos('/a.css', '/b.html', '/a.css')).toEqual(['caching: expired', STALE, 'cached']);
});

test.each(['stopped', 'killed'])('no flush is lost when the clock is set back while the server is %s', async (how) => {
  const cache = '/tagHeader "Tags"';
  const script = ({ url }, response) => void (url === '/tagged.html' && response.setHeader('Tags', '/b'));
  const before = await scene({ cache, script });
  await before.infos('/a.html', '/tagged.html', '/kept.css');
  if (how === 'stopped') await before.server.stop();
  const clock = new FakeClock();
  clock.advance(-HOUR);
  const it = await scene({ folder: before.folder, renders: before.renders, clock });
  expect(await it.infos('/a.html', '/tagged.html')).toEqual(['cached', 'cached']);
  await it.flush('/b');
  expect(await it.infos('/a.html', '/tagged.html', '/kept.css')).toEqual([
    STALE,
    'caching: a tag was flushed',
    'cached',
  ]);
  expect(await it.infos('/a.html', '/tagged.html')).toEqual(['cached', 'cached']);
});

test('`touch .stat` works while the clock is set back', async () => {
  const it = await scene();
  await it.flush('/b');
  await it.infos('/a.html', '/a.html');
  it.clock.advance(-HOUR);
  utimesSync(`${it.docroot}/.stat`, it.clock.now() / 1000, it.clock.now() / 1000);
  it.clock.advance(1000);
  expect(await it.infos('/a.html', '/a.html')).toEqual([STALE, 'cached']);
});

test('a clean stop keeps a time that only a worker saw', async () => {
  const clock = new FakeClock();
  const { configuration } = loadText(anyText({ ports: [(await startRender()).port] }));
  let it = await cluster(configuration, clock);
  clock.time += HOUR;
  await it.workers[0].get('/a.html');
  clock.time -= HOUR;
  await it.stop();
  it = await cluster(configuration, clock);
  await it.workers[0].flush('/b');
  expect((await it.workers[0].get('/a.html')).info).toBe(STALE);
  await it.stop();
});

test('Last-Modified is never later than Date', async () => {
  const it = await scene();
  await it.get('/a.html');
  it.clock.advance(-HOUR);
  for (const path of ['/a.html', '/b.html', '/b.html']) {
    const { headers } = await it.get(path);
    expect(Date.parse(headers['last-modified'] ?? headers.date)).toBeLessThanOrEqual(Date.parse(headers.date));
  }
});
