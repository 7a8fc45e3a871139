import { existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { removeCached } from '../../../src/cache/store/commit.ts';
import { filesIn } from '../../support/files.ts';
import { before, failWith, makeClosedFolder } from '../../support/fs-faults.ts';
import { until } from '../../support/http.ts';
import { ADMIN, scene } from '../../support/scene.ts';

const warnings = ({ log }) => log.filter((line) => line.includes('cannot '));

test('/maxSize counts folders, and prunes those that eviction has emptied', async () => {
  const it = await scene({ cache: '/maxSize "300K" /statfileslevel "2"' });
  for (let index = 0; index < 60; index++) {
    // Files that were last used at the same time are evicted in the order in which the file system lists them.
    it.clock.advance(1);
    await it.get(`/${index}/a/b/c/d/e.css`);
  }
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
  before('renameSync', (_, to) => to === `${it.docroot}/a.css` && removeCached(to));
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

test('a count that runs out of file descriptors is logged, does not lower the size, and is repeated', async () => {
  const it = await scene({ settings: ADMIN });
  const files = () => it.server.state().docroots[0].files;
  await it.infos('/a/1.css', '/a/2.css', '/b/1.css');
  await until(() => files() === 3);
  removeCached(`${it.docroot}/b/1.css`);
  let isExhausted = true;
  before('opendirSync', (folder) => isExhausted && folder.endsWith('/a') && failWith('EMFILE'));
  it.clock.advance(5000);
  await it.clock.waiting(5000);
  expect(warnings(it)).toEqual([expect.stringContaining(`cannot count the files in ${it.docroot}/a: EMFILE`)]);
  expect(files()).toBe(3);
  isExhausted = false;
  it.clock.advance(5000);
  await until(() => files() === 2);
});

test.each([
  ['closed', 1],
  ['lost+found', 0],
])('the rest is evicted if the folder %s is closed to us, with %i warnings', async (name, count) => {
  const it = await scene({ cache: '/maxSize "60K"', script: (_, response) => response.end('x'.repeat(20_000)) });
  makeClosedFolder(`${it.docroot}/${name}`);
  await it.infos('/a/1.css', '/a/2.css', '/z/1.css');
  await until(() => it.server.state().docroots[0].bytes <= 60 * 1024 && it.server.state().docroots[0].evicted > 0);
  expect(warnings(it)).toHaveLength(count);
});

test.each([
  ['unlinkSync', '.css'],
  ['accessSync', '.css.h'],
])('files that cannot be evicted because %s fails are logged, once', async (call, ending) => {
  const it = await scene({ cache: '/maxSize "40K"', script: (_, response) => response.end('x'.repeat(20_000)) });
  await it.infos('/a.css');
  before(call, (path) => path.endsWith(ending) && failWith('EACCES'));
  await it.infos('/b.css', '/c.css');
  await until(() => warnings(it).length > 0);
  expect(warnings(it)).toEqual([expect.stringMatching(/cannot evict \S+\/[abc]\.css: EACCES/)]);
});

test('the count of evictions outlasts a change of the limit', async () => {
  const script = (_, response) => response.end('x'.repeat(20_000));
  const it = await scene({ cache: '/maxSize "100K"', script, settings: ADMIN });
  for (let count = 0; count < 10; count++) await it.get(`/${count}.css`);
  await until(async () => (await it.metric('cache_evictions_total')) > 0);
  const file = `${it.folder}/dispatcher.any`;
  writeFileSync(file, readFileSync(file, 'utf8').replace('100K', '10M'));
  expect(await it.server.reload()).toBe(true);
  expect(await it.metric('cache_evictions_total')).toBeGreaterThan(0);
});

const pagesOf = (bytes: number) => (_, response) => response.end('x'.repeat(bytes));

test('sidecars whose bodies were removed by hand are evicted, with their folders', async () => {
  const script = (_, response) => response.setHeader('Cache-Control', 'max-age=60').end('x'.repeat(20_000));
  const it = await scene({ cache: '/maxSize "100K" /enableTTL "1"', script });
  await it.infos('/a/x.css', '/b/x.css');
  for (const name of ['a/x.css', 'b/x.css']) rmSync(`${it.docroot}/${name}`);
  await it.infos('/1.css', '/2.css', '/3.css', '/4.css', '/5.css');
  await until(() => !existsSync(`${it.docroot}/a`) && !existsSync(`${it.docroot}/b`));
  expect(warnings(it)).toEqual([]);
});

test('no page is evicted to make room for sidecars whose bodies are gone', async () => {
  const it = await scene({ cache: '/maxSize "400K"', script: pagesOf(1000) });
  const paths = Array.from({ length: 40 }, (_, count) => `/${count}.css`);
  await it.infos(...paths);
  const kept = paths.filter((_, count) => count % 4 === 0);
  for (const path of paths) if (!kept.includes(path)) rmSync(it.docroot + path);
  const file = `${it.folder}/dispatcher.any`;
  writeFileSync(file, readFileSync(file, 'utf8').replace('400K', '120K'));
  await it.restart();
  await until(() => it.server.state().docroots[0].bytes > 0);
  expect(filesIn(it.docroot).filter((path) => path.endsWith('.h'))).toHaveLength(kept.length);
  expect(it.cached()).toEqual(kept.sort());
});

test("Dispatcher's files neither count nor push ours out", async () => {
  const files = { 'docroot/old.css': 'x'.repeat(80_000), 'docroot/old.css.h': 'HTTP', 'docroot/lone.h': 'int x;' };
  const it = await scene({ cache: '/maxSize "60K"', script: pagesOf(20_000), files });
  await it.infos('/a.css');
  await it.restart();
  await until(() => it.server.state().docroots[0].files > 0);
  expect(it.server.state().docroots[0]).toMatchObject({ files: 1, evicted: 0 });
  expect(filesIn(it.docroot)).toEqual(expect.arrayContaining(['/a.css', '/old.css', '/lone.h']));
});

test('a file that is larger than the limit is evicted alone', async () => {
  const it = await scene({ cache: '/maxSize "200K"' });
  await it.infos('/a.css', '/b.css');
  it.clock.advance(1000);
  it.render.script = pagesOf(300_000);
  await it.get('/large.zip');
  await until(() => it.server.state().docroots[0].evicted > 0 && it.server.state().docroots[0].bytes < 200_000);
  expect(it.cached()).toEqual(['/a.css', '/b.css']);
});

test('newer files are evicted if the oldest cannot be', async () => {
  const it = await scene({ cache: '/maxSize "200K"', script: pagesOf(20_000) });
  await it.infos('/old1.css', '/old2.css', '/old3.css', '/old4.css');
  before('unlinkSync', (path) => /old\d.css$/.test(path) && failWith('EACCES'));
  for (let count = 0; count < 12; count++) {
    it.clock.advance(1);
    await it.get(`/${count}.css`);
    await until(() => it.cached().length <= 8);
  }
  expect([it.cached().includes('/0.css'), it.log.join().includes('leaves no room')]).toEqual([false, false]);
});

test('a limit that cannot be kept is logged, and the next search waits until fills have added a tenth of it', async () => {
  const it = await scene({ cache: '/maxSize "400K"', script: pagesOf(150_000) });
  before('unlinkSync', (path) => /\d.css$/.test(path) && failWith('EACCES'));
  await it.infos('/1.css', '/2.css', '/3.css');
  await until(() => warnings(it).length > 0);
  await it.restart();
  await it.clock.waiting(5060);
  it.clock.advance(5060);
  await until(() => it.log.join().includes('leaves no room'));
  await it.clock.waiting(5060);
  let searches = 0;
  before('opendirSync', (folder) => folder === it.docroot && searches++);
  it.render.script = pagesOf(1000);
  await it.infos('/a.css', '/b.css');
  expect(searches).toBe(0);
  it.render.script = pagesOf(50_000);
  await it.get('/c.css');
  await until(() => it.cached().length === 3);
});

test('a flush during an eviction does not cost the newer pages', async () => {
  const it = await scene({ cache: '/maxSize "200K"', script: pagesOf(20_000) });
  await it.infos('/old/1.css', '/old/2.css', '/old/3.css', '/old/4.css', '/old/5.css');
  it.clock.advance(1000);
  await it.infos('/a.css', '/b.css', '/c.css');
  await it.restart();
  await it.clock.waiting(5160);
  let searches = 0;
  before('opendirSync', (folder) => {
    if (folder === it.docroot && ++searches === 2) renameSync(`${it.docroot}/old`, `${it.folder}/old`);
  });
  await it.get('/d.css');
  await until(() => searches >= 2 && it.server.state().docroots[0].bytes < 150_000);
  expect(it.cached()).toEqual(['/a.css', '/b.css', '/c.css', '/d.css']);
});
