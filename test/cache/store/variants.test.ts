import { expect, test } from 'vitest';
import { filesIn } from '../../support/files.ts';
import { scene } from '../../support/scene.ts';

const KEYS = '/keyUrlParams { { /type "allow" /glob "[ab]" } } /ignoreUrlParams { { /type "allow" /glob "utm" } }';

test('/keyUrlParams: allowed parameters are the key, in any order, and a flush takes all variants', async () => {
  const it = await scene({ cache: KEYS });
  const paths = [
    '/s.html?a=1&b=2',
    '/s.html?b=2&utm=x&a=1',
    '/s.html?a=2&b=2',
    '/s.html?a=1&a=2',
    '/s.html?a=2&a=1',
    '/s.html?utm=x',
    '/s.html',
    '/s.html?a=1&c=1',
  ];
  expect(await it.infos(...paths)).toEqual([
    'caching',
    'cached',
    'caching',
    'caching',
    'caching',
    'caching',
    'cached',
    'not cacheable: request contained a query string',
  ]);
  const variant = it.cached().at(-1);
  expect((await it.get(variant)).text).toBe(`${variant} v1`);
  await it.flush('/s');
  expect(filesIn(it.docroot)).toEqual(['/.stat']);
});

const cors = (request, response) => {
  const { origin } = request.headers;
  return origin && request.url === '/api.json'
    ? response.writeHead(200, { Vary: 'Accept-Language, Origin' }).end(origin)
    : undefined;
};

test("/vary: a listed header is part of the key where the render's Vary names it", async () => {
  const it = await scene({ cache: '/vary { "Origin" "X-Device" }', script: cors });
  const view = async (path: string, headers = {}) => {
    const { text, info } = await it.get(path, headers);
    return `${text} ${info}`;
  };
  expect([
    await view('/api.json', { Origin: 'a' }),
    await view('/api.json'),
    await view('/api.json', { Origin: 'b' }),
  ]).toEqual(['a caching', '/api.json v1 caching', 'b caching']);
  await it.restart();
  expect([
    await view('/api.json', { Origin: 'a', 'X-Device': 'x', 'Accept-Language': 'de' }),
    await view('/api.json'),
  ]).toEqual(['a cached', '/api.json v1 cached']);
  expect((await it.get('/api.json', { Origin: 'b' })).headers.vary).toBe('Accept-Language, Origin');
  expect([await view('/other.json', { Origin: 'a' }), await view('/other.json', { Origin: 'b' })]).toEqual([
    '/other.json v1 caching',
    '/other.json v1 cached',
  ]);
});

test('two origins do not share a fill; without /vary, Vary is ignored', async () => {
  const it = await scene({ cache: '/vary { "Origin" }', script: cors });
  const held = it.render.hold('/api.json');
  const first = it.get('/api.json', { Origin: 'a' });
  await held.arrived;
  expect((await it.get('/api.json', { Origin: 'b' })).text).toBe('b');
  held.open();
  expect((await first).text).toBe('a');
  const plain = await scene({ script: cors });
  await plain.get('/api.json', { Origin: 'a' });
  expect((await plain.get('/api.json', { Origin: 'b' })).text).toBe('a');
});

test('a flood of queries and origins keeps disk and memory within their bounds', async () => {
  const script = (_, response) => response.writeHead(200, { Vary: 'Origin' }).end('x'.repeat(5000));
  const it = await scene({
    cache: `${KEYS} /vary { "Origin" } /maxVariants "8"`,
    script,
    settings: { memoryBytes: 200_000 },
  });
  for (let count = 0; count < 200; count++) {
    it.clock.advance(1);
    for (const info of ['caching', 'cached'])
      expect((await it.get(`/s.html?a=${count % 2 ? count : ''}`, { Origin: `${count}` })).info).toBe(info);
  }
  expect(filesIn(it.docroot)).toHaveLength(2 * 8 + 1);
  const [{ memoryBytes }] = await Promise.all(it.server.reports([]));
  expect(memoryBytes).toBeGreaterThan(90_000);
  expect(memoryBytes).toBeLessThanOrEqual(200_000);
});

test('a visitor cannot keep a header from the render while it stays in the key', async () => {
  const script = ({ headers }, response) => response.writeHead(200, { Vary: 'Origin' }).end(headers.origin ?? 'none');
  const it = await scene({ cache: '/vary { "Origin" }', script });
  await it.get('/a.json', { Origin: 'a', Connection: 'origin' });
  expect((await it.get('/a.json', { Origin: 'a' })).text).toBe('a');
});
