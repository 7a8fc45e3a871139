import fs, { existsSync, readdirSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { expect, onTestFinished, test, vi } from 'vitest';
import { removeCached } from '../../../src/cache/store/commit.ts';
import { filesIn } from '../../support/files.ts';
import { until } from '../../support/http.ts';
import { ADMIN, scene } from '../../support/scene.ts';

test('/maxSize counts folders, and prunes those that eviction has emptied', async () => {
  const it = await scene({ cache: '/maxSize "300K" /statfileslevel "2"' });
  for (let index = 0; index < 60; index++) await it.get(`/${index}/a/b/c/d/e.css`);
  // Five folders, a body and a sidecar take at least 8 KiB on any file system.
  await until(() => readdirSync(it.docroot).length < 40);
  expect(await it.infos('/59/a/b/c/d/e.css')).toEqual(['cached']);
});

test('nothing is evicted under the limit, however often files are flushed and stored again', async () => {
  const script = (_, response) => response.end('x'.repeat(20_000));
  const it = await scene({ cache: '/maxSize "200K"', script, settings: ADMIN });
  await it.infos('/kept.css');
  for (let round = 0; round < 40; round++) {
    await it.get('/a.css');
    await it.flush('/a');
  }
  expect([await it.infos('/kept.css'), await it.metric('cache_evictions_total')]).toEqual([['cached'], 0]);
});

test('an eviction in the middle of a refill leaves no body without its expiry', async () => {
  const script = (_, response) => void response.setHeader('Cache-Control', 'max-age=10');
  const it = await scene({ cache: '/enableTTL "1"', script });
  await it.get('/a.css');
  it.clock.advance(11_000);
  const { renameSync } = fs;
  vi.spyOn(fs, 'renameSync').mockImplementation((from, to) => {
    if (to === `${it.docroot}/a.css`) removeCached(to);
    renameSync(from, to);
  });
  syncBuiltinESMExports();
  onTestFinished(() => {
    vi.restoreAllMocks();
    syncBuiltinESMExports();
  });
  expect((await it.get('/a.css')).text).toBe('/a.css v1');
  expect([existsSync(`${it.docroot}/a.css`), filesIn(it.docroot)]).toEqual([false, []]);
});

test('eviction leaves the folder of a /statfile', async () => {
  const it = await scene({ cache: '/maxSize "100K" /statfile "docroot/state/.stat"', settings: ADMIN });
  await it.flush('/b');
  for (let index = 0; index < 30; index++) await it.get(`/${index}/a.css`);
  await until(() => it.server.state().docroots[0].evicted > 0 && it.server.state().docroots[0].bytes <= 100 * 1024);
  expect(existsSync(`${it.docroot}/state/.stat`)).toBe(true);
});
