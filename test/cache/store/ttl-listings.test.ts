import { statSync, utimesSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TtlListings } from '../../../src/cache/store/ttl-listings.ts';
import { folderWith, writeFiles } from '../../support/files.ts';
import { scene } from '../../support/scene.ts';

/** The injected clock does not move the system's, so this waits for the folder's ctime to differ. */
function addTtl(folder: string, time: number) {
  const before = statSync(folder).ctimeMs;
  writeFiles(folder, { 'a.css.ttl': '' });
  utimesSync(`${folder}/a.css.ttl`, time / 1000, time / 1000);
  while (statSync(folder).ctimeMs === before) utimesSync(folder, 1, 1);
}

test('a quiet folder is known to have no .ttl, until one is made', () => {
  const [folder, listings] = [folderWith({ 'a.css': '' }), new TtlListings()];
  const ask = (now: number) => Array.from({ length: 20 }, () => listings.knownAbsentAt(`${folder}/a.css`, now)).at(-1);
  expect([1000, 2000, 2500].map(ask)).toEqual([undefined, 2000, 2000]);
  addTtl(folder, 0);
  expect([3000, 4000, 5000].map(ask)).toEqual([undefined, undefined, undefined]);
});

test.each([0, 12])('a .ttl made by hand, after %i s without one, is noticed within a second', async (seconds) => {
  const it = await scene({ cache: '/enableTTL "1"' });
  await it.infos('/a.css', '/b.css');
  for (let second = 0; second <= seconds; second++) {
    it.clock.advance(1000);
    await it.get('/b.css');
  }
  addTtl(it.docroot, it.clock.now());
  // The first of these requests may rely on what was read of the folder half a second before.
  for (const _ of [1, 2]) {
    it.clock.advance(500);
    await it.get('/a.css');
  }
  expect(it.render.urls()).toEqual(['/a.css', '/b.css', '/a.css']);
});
