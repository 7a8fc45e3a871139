import { statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { scene } from '../../support/scene.ts';

const answering =
  (headers, status = 200, body = 'page') =>
  (_, response) =>
    response.writeHead(status, headers).end(body);

test.each([
  ...['no-cache', 'max-age=9, No-Store', 'must-revalidate', 'private="x"'].map((value) => [
    { 'Cache-Control': value },
    200,
    'x',
    'response contains no_cache',
  ]),
  [{ Pragma: 'no-cache' }, 200, 'x', 'response contains no_cache'],
  [{ Dispatcher: 'no_cache' }, 200, 'x', 'response contains no_cache'],
  [{}, 200, '', 'response content length is zero'],
  [{}, 404, 'x', 'response status is not 200'],
  [{ 'Cache-Control': 'max-age=0' }, 200, 'x', 'response has already expired'],
  [{ Expires: '0' }, 200, 'x', 'response has already expired'],
])('an answer with %j, %i and %j is not stored', async (headers, status, body, reason) => {
  const it = await scene({ cache: '/enableTTL "1"', script: answering(headers, status, body) });
  expect(await it.get('/a.html')).toMatchObject({ status, text: body, info: `not cacheable: ${reason}` });
  expect(it.cached()).toEqual([]);
});

test.each([
  ['s-maxage', () => ({ 'Cache-Control': 'max-age=5, s-maxage=60' })],
  ['max-age', () => ({ 'Cache-Control': 'max-age=60', Expires: '0' })],
  ['Expires', (now) => ({ Expires: new Date(now + 60_000).toUTCString() })],
])('/enableTTL takes %s', async (_, headers) => {
  const it = await scene({ cache: '/enableTTL "1" /gracePeriod "100"' });
  it.clock.advance(1000 - (it.clock.now() % 1000));
  it.render.script = (request, response) => answering(headers(it.clock.now()))(request, response);
  await it.get('/a.css');
  expect(statSync(`${it.docroot}/a.css.ttl`)).toMatchObject({ size: 0, mtimeMs: it.clock.now() + 60_000 });
  it.clock.advance(59_999);
  expect(await it.get('/a.css')).toMatchObject({ info: 'cached', headers: { age: '59' } });
  it.clock.advance(1);
  expect(await it.infos('/a.css', '/a.css')).toEqual(['caching: expired', 'cached']);
});

test('without /enableTTL nothing expires', async () => {
  const it = await scene({ script: answering({ 'Cache-Control': 'max-age=0' }) });
  await it.get('/a.css');
  it.clock.advance(1e9);
  expect(await it.infos('/a.css')).toEqual(['cached']);
});
