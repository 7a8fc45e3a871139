import { once } from 'node:events';
import { brotliDecompressSync, createGunzip, gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { scene } from '../../support/scene.ts';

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
