import { execFileSync } from 'node:child_process';
import { closeSync, open, openSync, rmSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { folderWith } from '../../support/files.ts';
import { before } from '../../support/fs-faults.ts';
import { until } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';

const GZIP = { 'Accept-Encoding': 'gzip' };
const LARGE = '/large.html';

/** `/small.html` is in memory and `/large.html` is not. `disk.waitMs` is what the clock shows for a synchronous read. */
async function site(cache = '') {
  const it = await scene({ cache, settings: { memoryBytes: 20_000, compress: true } });
  const large = Array.from({ length: 9000 }, (_, index) => Math.sin(index)).join();
  it.render.script = ({ url }, response) =>
    response.setHeader('Content-Type', 'text/html').end(`${it.render.version} ${url === LARGE ? large : ''}`);
  await it.infos('/small.html', '/small.html', LARGE);
  const disk = { waitMs: 0 };
  before('readSync', () => it.clock.advance(disk.waitMs));
  const prefetched: string[] = [];
  before('open', (path) => path.startsWith(it.docroot) && prefetched.push(path.slice(it.docroot.length)));
  const askUntil = async (isPrefetched: boolean) => {
    for (let inARow = 0, count = 0; inARow < 2; count++) {
      expect(count).toBeLessThan(4000);
      await it.get(LARGE);
      inARow = prefetched.splice(0).includes(LARGE) === isPrefetched ? inARow + 1 : 0;
    }
  };
  const slowDown = () => {
    disk.waitMs = 5;
    return askUntil(true);
  };
  return { it, disk, prefetched, askUntil, slowDown };
}

/** Has each thread of the pool wait to open a pipe, as it would wait for a disk. Returns what lets them go. */
function blockThreadPool() {
  const pipe = `${folderWith({})}/pipe`;
  execFileSync('mkfifo', [pipe]);
  const threads = Array.from(
    { length: Number(process.env.UV_THREADPOOL_SIZE ?? 4) },
    () => new Promise<void>((resolve) => open(pipe, 'r', (_, fd) => resolve(closeSync(fd)))),
  );
  let released: Promise<void> | undefined;
  const release = () => {
    if (released) return released;
    const writer = openSync(pipe, 'r+');
    released = Promise.all(threads).then(() => closeSync(writer));
    return released;
  };
  onTestFinished(release);
  return release;
}

test('files are read in the thread pool only while the disk is slow', async () => {
  const { it, disk, prefetched, askUntil, slowDown } = await site();
  for (let count = 0; count < 70; count++) expect((await it.get(LARGE)).info).toBe('cached');
  expect(prefetched).toEqual([]);
  await slowDown();
  expect(it.log.filter((line) => line.includes('hits are waiting for the disk'))).toHaveLength(1);
  disk.waitMs = 0;
  await askUntil(false);
  expect(it.log.join()).toContain('hits no longer wait for the disk');
});

test('one read that took long does not make the disk seem slow', async () => {
  const { it, disk, prefetched } = await site();
  disk.waitMs = 50;
  for (let count = 0; count < 32; count++) await it.get(LARGE);
  disk.waitMs = 0;
  for (let count = 0; count < 4; count++) await it.get(LARGE);
  expect(prefetched).toEqual([]);
});

test('while a hit waits for the disk, a page in memory is served, and a flush outdates what it waits for', async () => {
  const { it, prefetched, slowDown } = await site();
  await slowDown();
  const release = blockThreadPool();
  const waiting = it.get(LARGE);
  await until(() => prefetched.includes(LARGE));
  expect((await it.get('/small.html')).info).toBe('cached');
  it.render.version++;
  expect((await it.flush('/other')).status).toBe(200);
  await release();
  expect((await waiting).text).toMatch(new RegExp(`^${it.render.version} `));
});

test('on a slow disk, the files that are read ahead are those that the request needs', async () => {
  const { it, prefetched, slowDown } = await site();
  for (let count = 0; count < 2; count++) await it.get(LARGE, GZIP);
  await slowDown();
  expect((await it.get(LARGE, GZIP)).headers['content-encoding']).toBe('gzip');
  await it.get('/new.html');
  expect(prefetched).toEqual([`${LARGE}.dispatchd-gzip`, '/new.html']);
});

test('after a restart, the sidecar and the compressed form are read ahead too', async () => {
  const { it, prefetched, slowDown } = await site();
  for (let count = 0; count < 2; count++) await it.get('/large2.html', GZIP);
  await it.restart();
  await slowDown();
  await it.get('/large2.html', GZIP);
  expect(prefetched).toEqual(['/large2.html', '/large2.html.h', '/large2.html.dispatchd-gzip']);
});

test('a page in memory does not wait for the disk when it is due for a check, or is being revalidated', async () => {
  const { it, prefetched, slowDown } = await site('/vary { "Origin" } /staleWhileRevalidate "30"');
  await slowDown();
  it.clock.advance(2000);
  expect(await it.infos('/small.html')).toEqual(['cached']);
  await it.flush('/other');
  expect((await it.get('/small.html')).info).toMatch(/revalidat|fetched again/);
  expect(prefetched).toEqual([]);
});

test('a variant is read ahead under its own name', async () => {
  const { it, prefetched, slowDown } = await site('/vary { "Origin" }');
  await slowDown();
  it.render.script = (_, response) => response.setHeader('Vary', 'Origin').end('x'.repeat(50_000));
  await it.get('/varied.html', { Origin: 'https://a.test' });
  it.clock.advance(2000);
  prefetched.length = 0;
  expect((await it.get('/varied.html', { Origin: 'https://a.test' })).info).toBe('cached');
  expect(prefetched).toEqual([expect.stringMatching(/^\/varied\.html\.dispatchd\/./)]);
});

test('for a HEAD or a revalidation, no body is read ahead', async () => {
  const { it, prefetched, slowDown } = await site();
  await slowDown();
  let reads = 0;
  before('read', () => reads++);
  const { etag } = (await it.send(LARGE, { method: 'HEAD' })).headers;
  expect((await it.get(LARGE, { 'If-None-Match': etag })).status).toBe(304);
  expect([prefetched, reads]).toEqual([[LARGE, LARGE], 0]);
});

test.each([{ 'If-None-Match': '"old"' }, { 'If-Modified-Since': 'Sat, 01 Jan 2000 00:00:00 GMT' }])(
  'the body is read ahead for a visitor who has an older version: %j',
  async (headers) => {
    const { it, slowDown } = await site();
    await slowDown();
    let reads = 0;
    before('read', () => reads++);
    expect([(await it.get(LARGE, headers)).status, reads]).toEqual([200, 1]);
  },
);

test('on a slow disk, a file that has been removed is fetched again', async () => {
  const { it, slowDown } = await site();
  await slowDown();
  const { text } = await it.get(LARGE);
  rmSync(it.docroot + LARGE);
  expect(await it.get(LARGE)).toMatchObject({ status: 200, text, info: 'caching' });
});
