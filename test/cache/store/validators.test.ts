import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { scene } from '../../support/scene.ts';

test('a large miss carries no validator that its hit lacks, so a download can resume', async () => {
  const body = Buffer.alloc(3_000_000, 'ab');
  const script = (_, response) =>
    response.writeHead(200, { ETag: '"render"', 'Content-Length': body.length }).end(body);
  const it = await scene({ script });
  const [miss, hit] = [await it.get('/a.zip'), await it.get('/a.zip')];
  for (const name of ['etag', 'last-modified']) expect([undefined, hit.headers[name]]).toContain(miss.headers[name]);
  expect((await it.get('/a.zip', { Range: 'bytes=10-', 'If-Range': hit.headers.etag })).status).toBe(206);
});

test('a small miss carries the validators of its hit', async () => {
  const it = await scene();
  const [miss, hit] = [await it.get('/a.css'), await it.get('/a.css')];
  expect(miss.headers).toMatchObject({ etag: hit.headers.etag, 'last-modified': hit.headers['last-modified'] });
});

test("no version's Last-Modified matches a later version of the same second", async () => {
  const it = await scene();
  it.clock.advance(1000 - (it.clock.now() % 1000));
  const dates = [];
  for (const waitMs of [10, 10, 1000, 10, 2000]) {
    await it.get('/a.css');
    for (const wait of [0, waitMs]) {
      it.clock.advance(wait);
      for (const date of dates) {
        expect((await it.get('/a.css', { 'If-Modified-Since': date })).status).toBe(200);
        expect((await it.get('/a.css', { 'If-Range': date, Range: 'bytes=1-' })).status).toBe(200);
      }
    }
    dates.push((await it.get('/a.css')).headers['last-modified']);
    it.render.version++;
    await it.flush('/a');
  }
  await it.get('/a.css');
  it.clock.advance(2000);
  const { headers } = await it.get('/a.css');
  expect((await it.get('/a.css', { 'If-Modified-Since': headers['last-modified'] })).status).toBe(304);
});

test.each([
  ['that asked with other headers', { Origin: 'a' }, 0],
  ['after one that was not shared', {}, 404],
])('nor does the date of an earlier fill %s', async (_, headers, firstStatus) => {
  const it = await scene({ cache: '/vary { "Origin" }' });
  it.clock.advance(1000 - (it.clock.now() % 1000));
  it.render.script = (_, response) => firstStatus && response.writeHead(firstStatus).end();
  await it.get('/a.css');
  it.render.script = undefined;
  await it.get('/a.css');
  if (firstStatus) it.clock.advance(1000);
  const date = (await it.get('/a.css')).headers['last-modified'];
  await it.flush('/a');
  await it.get('/a.css', headers);
  it.clock.advance(3000);
  expect((await it.get('/a.css', { 'If-Modified-Since': date })).status).toBe(200);
});

test.each([
  ['small', 100, {}],
  ['large', 500_000, {}],
  ['compressed', 1000, { 'Accept-Encoding': 'gzip' }],
])('a %s file that is removed by hand just before its first hit is fetched again', async (_, size, headers) => {
  const it = await scene({ settings: { compress: true }, script: (_, response) => response.end('x'.repeat(size)) });
  await it.get('/a.css');
  rmSync(`${it.docroot}/a.css`);
  expect(await it.get('/a.css', headers)).toMatchObject({ status: 200, info: 'caching' });
  expect(it.log.filter((line) => line.includes('"GET /a.css"'))).toHaveLength(2);
});
