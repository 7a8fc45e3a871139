import { createHash, randomBytes } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { filesIn } from '../../support/files.ts';
import { until } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';

const GZIP = { 'Accept-Encoding': 'gzip' };
/** About 32 KB when compressed, which is more than the memory below. */
const pageOf = (name: string) =>
  Array.from({ length: 1000 }, (_, line) => createHash('sha256').update(`${name} ${line}`).digest('hex')).join('\n');

async function site(memoryBytes = 20_000, cache = '') {
  const it = await scene({ cache, settings: { compress: true, memoryBytes } });
  it.render.script = ({ url }, response) =>
    response.setHeader('Content-Type', 'text/html').end(pageOf(url + it.render.version));
  const read = async (path = '/a.html') => gunzipSync((await it.get(path, GZIP)).bytes).toString();
  await read();
  await read();
  return { it, read, file: `${it.docroot}/a.html.dispatchd-gzip` };
}

test('a compressed form that memory has room for is not written', async () => {
  const { file } = await site(10_000_000);
  expect(existsSync(file)).toBe(false);
});

test('a compressed form that memory has no room for is written once, and served from there after a restart', async () => {
  const { it, read, file } = await site();
  const { ino } = statSync(file);
  await it.restart();
  for (let count = 0; count < 3; count++) expect(await read()).toBe(pageOf('/a.html1'));
  expect(statSync(file).ino).toBe(ino);
  expect(readFileSync(file, 'latin1')).toMatch(/^dispatchd-compressed 1 [\w-]{27} [\w-]{27}\n\x1f\x8b/);
  expect((await it.get('/a.html.dispatchd-gzip')).info).toMatch(/names a file of the cache itself/);
});

test('a compressed form is never served for another version of the page', async () => {
  const { it, read } = await site();
  await read();
  it.render.version++;
  await it.flush('/other');
  for (let count = 0; count < 4; count++) expect(await read()).toBe(pageOf('/a.html2'));
  it.render.version++;
  rmSync(`${it.docroot}/a.html`);
  it.clock.advance(1000);
  expect(await read()).toBe(pageOf('/a.html3'));
});

test('a compressed form that is damaged or removed is made again', async () => {
  const { read, file } = await site();
  await read();
  writeFileSync(file, readFileSync(file).fill(0, 500, 600));
  expect(await read()).toBe(pageOf('/a.html1'));
  await read();
  rmSync(file);
  expect(await read()).toBe(pageOf('/a.html1'));
  expect(existsSync(file)).toBe(true);
});

test('a flush deletes a compressed form with its file, and counts them as one', async () => {
  const { it } = await site();
  expect((await it.flush('/a')).headers['dispatchd-deleted']).toBe('1');
  expect(filesIn(it.docroot).filter((name) => name.startsWith('/a'))).toEqual([]);
});

test('/maxSize counts and evicts a compressed form', async () => {
  const { it, read, file } = await site(20_000, '/maxSize "250K"');
  for (const path of ['/b.html', '/b.html', '/c.html', '/c.html']) {
    it.clock.advance(1000);
    await read(path);
  }
  await until(() => !existsSync(file));
  expect(existsSync(`${it.docroot}/a.html`)).toBe(false);
});

/** About 3 MB when compressed. */
const LARGE = randomBytes(3_000_000).toString('base64');

async function largeFile() {
  const script = (_, response) => response.setHeader('Content-Type', 'text/html').end(LARGE);
  const it = await scene({ script, settings: { compress: true, memoryBytes: 100_000_000 } });
  await it.get('/a.html');
  await until(() => existsSync(`${it.docroot}/a.html`));
  const read = async () => {
    const { bytes, headers } = await it.get('/a.html', GZIP);
    return { isWhole: gunzipSync(bytes).toString() === LARGE, hasLength: 'content-length' in headers };
  };
  return { it, read, file: `${it.docroot}/a.html.dispatchd-gzip` };
}

test('a large file is compressed to the disk once, though memory has room, and again if that is damaged', async () => {
  const { it, read, file } = await largeFile();
  const stored = { isWhole: true, hasLength: true };
  expect(await Promise.all([read(), read(), read()])).toEqual([stored, stored, stored]);
  const { ino } = statSync(file);
  await it.restart();
  expect([await read(), statSync(file).ino]).toEqual([stored, ino]);
  writeFileSync(file, readFileSync(file).fill(0, 2_900_000));
  expect(await read()).toEqual(stored);
});

test('a large file whose compressed form cannot be written is compressed for each request, for a minute', async () => {
  const { it, read, file } = await largeFile();
  mkdirSync(file);
  expect(await read()).toEqual({ isWhole: true, hasLength: false });
  expect(it.log.join('\n')).toContain(`cannot store the gzip form of ${it.docroot}/a.html: EISDIR`);
  expect(readdirSync(`${it.docroot}/.dispatchd/tmp`)).toEqual([]);
  expect((await it.get('/a.html', { 'Accept-Encoding': 'br' })).headers).toHaveProperty('content-length');
  rmSync(file, { recursive: true });
  expect(await read()).toEqual({ isWhole: true, hasLength: false });
  it.clock.advance(60_000);
  expect(await read()).toEqual({ isWhole: true, hasLength: true });
});

test('a large file that was placed by hand, without a sidecar, is compressed to the disk too', async () => {
  const { it, read } = await largeFile();
  rmSync(`${it.docroot}/a.html.h`);
  await it.restart();
  expect(await read()).toEqual({ isWhole: true, hasLength: true });
  expect(it.render.seen).toHaveLength(1);
});

/** Over 2 MiB, with a compressed form that is far smaller. */
function placeByHand(path: string, letter: string) {
  writeFileSync(`${path}.new`, letter.repeat(3_000_000));
  utimesSync(`${path}.new`, 1e9, 1e9);
  renameSync(`${path}.new`, path);
}

test('a large file that is replaced by one of the same size and date gets a new compressed form', async () => {
  const it = await scene({ settings: { compress: true } });
  for (const letter of ['a', 'b']) {
    placeByHand(`${it.docroot}/a.css`, letter);
    it.clock.advance(1000);
    expect(gunzipSync((await it.get('/a.css', GZIP)).bytes).toString('latin1', 0, 1)).toBe(letter);
  }
});

test("a large file's compressed form that another worker has replaced is read, and not written again", async () => {
  const it = await scene({ settings: { compress: true, memoryBytes: 5000 } });
  const file = `${it.docroot}/a.css.dispatchd-gzip`;
  placeByHand(`${it.docroot}/a.css`, 'a');
  await it.get('/a.css', GZIP);
  writeFileSync(`${file}.new`, readFileSync(file));
  renameSync(`${file}.new`, file);
  const { ino } = statSync(file);
  expect((await it.get('/a.css', { ...GZIP, 'If-None-Match': '"other"' })).status).toBe(200);
  expect(statSync(file).ino).toBe(ino);
});
