import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { brotliDecompressSync, createGunzip, gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { collect, gate, until } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';

/** Starts a fill, lets `count` more visitors queue behind it, and then lets the render answer. */
async function stampede(it, count: number) {
  const held = it.render.hold('/a.html');
  const first = it.get('/a.html', { Cookie: 'first' });
  await held.arrived;
  const others = Array.from({ length: count }, (_, index) => it.get('/a.html', { Cookie: `other${index}` }));
  await it.flush('/barrier', 'Test');
  held.open();
  return { first: await first, others: await Promise.all(others) };
}

test("concurrent misses cause one render, and only its own visitor gets that request's cookie", async () => {
  const it = await scene({
    script: (request, response) => response.writeHead(200, { 'Set-Cookie': request.headers.cookie }).end('page'),
  });
  const { first, others } = await stampede(it, 20);
  expect(it.render.seen).toHaveLength(1);
  expect(first.headers['set-cookie']).toEqual(['first']);
  expect(others.map(({ text, headers }) => [text, headers['set-cookie']])).toEqual(Array(20).fill(['page', undefined]));
});

test('a private answer goes to its own visitor; the waiters leave together, and later ones do not queue', async () => {
  // After the first, requests are answered only in fives, which could not gather if they queued.
  const gathered = [];
  const it = await scene({
    async script(request, response) {
      const together = gate();
      gathered.push(together.open);
      if (request.headers.cookie === 'first' || gathered.length === 5) for (const open of gathered.splice(0)) open();
      await together.opened;
      return response.writeHead(200, { 'Cache-Control': 'private' }).end(request.headers.cookie);
    },
  });
  const { first, others } = await stampede(it, 5);
  expect([first, ...others].map(({ text }) => text)).toEqual([
    'first',
    'other0',
    'other1',
    'other2',
    'other3',
    'other4',
  ]);
  const later = await Promise.all([...'abcde'].map((Cookie) => it.get('/a.html', { Cookie })));
  expect(later.map(({ text }) => text)).toEqual([...'abcde']);
});

test('waiters share a failure instead of repeating it', async () => {
  const it = await scene({ script: (request) => request.socket.destroy() });
  const { others } = await stampede(it, 5);
  expect(others.map(({ status }) => status)).toEqual(Array(5).fill(502));
  expect(it.render.seen).toHaveLength(1);
});

test('a visitor who has left, or does not read, delays nobody', async () => {
  const body = randomBytes(30_000_000);
  const it = await scene({ script: (_, response) => response.end(body) });
  const held = it.render.hold('/a.bin');
  const leaver = it.open('/a.bin');
  leaver.catch(() => {});
  await held.arrived;
  const [idler, reader] = [it.open('/a.bin'), it.get('/a.bin')];
  leaver.outgoing.destroy();
  await it.flush('/barrier', 'Test');
  held.open();
  expect((await reader).bytes.equals(body)).toBe(true);
  expect(it.cached()).toEqual(['/a.bin']);
  await it.flush('/a');
  expect((await collect(await idler)).bytes.equals(body)).toBe(true);
  expect(it.render.seen).toHaveLength(1);
});

test('a range into a large uncached file does not wait for all of it', async () => {
  const body = randomBytes(10_000_000);
  const rest = gate();
  const it = await scene({
    script(request, response) {
      if (request.headers.range)
        return response.writeHead(206, { 'Content-Range': 'bytes 9999990-9999999/10000000' }).end(body.subarray(-10));
      response.writeHead(200, { 'Content-Length': body.length }).write(body.subarray(0, 1000));
      return rest.opened.then(() => response.end(body.subarray(1000)));
    },
  });
  expect(await it.get('/a.mp4', { Range: 'bytes=10-19' })).toMatchObject({ status: 206, bytes: body.subarray(10, 20) });
  expect(await it.get('/a.mp4', { Range: 'bytes=-10' })).toMatchObject({ status: 206, bytes: body.subarray(-10) });
  rest.open();
  await until(() => it.cached().length === 1);
  expect((await it.get('/a.mp4')).bytes.equals(body)).toBe(true);
  expect(it.render.seen).toHaveLength(2);
});

const TEXT = 'a line of text\n'.repeat(200);
const typed =
  (type: string, body = TEXT) =>
  (_, response) =>
    response.writeHead(200, { 'Content-Type': type }).end(body);

test.each([
  ['in memory', TEXT],
  ['on disk', TEXT.repeat(1000)],
])('--compress: each coding of a file %s has its own tag, and all vary', async (_, text) => {
  const it = await scene({ settings: { compress: true }, script: typed('text/html', text) });
  expect(gunzipSync((await it.get('/a.html', { 'Accept-Encoding': 'gzip' })).bytes).toString() === text).toBe(true);
  const tags = new Set();
  for (const [accepted, coding, decode] of [
    ['gzip, br', 'br', brotliDecompressSync],
    ['br;q=0.5, gzip', 'gzip', gunzipSync],
    ['gzip;q=0', undefined, (bytes) => bytes],
  ]) {
    const { headers, bytes } = await it.get('/a.html', { 'Accept-Encoding': accepted });
    expect([headers['content-encoding'], headers.vary, headers['content-length']]).toEqual([
      coding,
      'Accept-Encoding',
      `${bytes.length}`,
    ]);
    expect(decode(bytes).toString() === text).toBe(true);
    expect(await it.get('/a.html', { 'Accept-Encoding': accepted, 'If-None-Match': headers.etag })).toMatchObject({
      status: 304,
      headers: { etag: headers.etag, vary: 'Accept-Encoding' },
    });
    tags.add(headers.etag);
  }
  expect(tags.size).toBe(3);
  expect(await it.get('/a.html', { 'Accept-Encoding': 'gzip', Range: 'bytes=0-5' })).toMatchObject({
    status: 206,
    text: 'a line',
  });

  it.render.script = typed('text/html', `new ${TEXT}`);
  await it.flush('/a');
  await it.get('/a.html');
  expect(gunzipSync((await it.get('/a.html', { 'Accept-Encoding': 'gzip' })).bytes).toString()).toBe(`new ${TEXT}`);
});

test('--compress streams uncached text, and leaves images alone', async () => {
  const it = await scene({
    settings: { compress: true },
    script: (_, response) => response.writeHead(200, { 'Content-Type': 'text/plain' }).write('so far'),
  });
  const response = await it.open('/live', { headers: { 'Accept-Encoding': 'gzip' } });
  expect(`${await once(response.pipe(createGunzip()), 'data')}`).toBe('so far');
  response.destroy();
  it.render.script = typed('image/png');
  expect((await it.get('/a.png', { 'Accept-Encoding': 'gzip' })).text).toBe(TEXT);
});
