import { once } from 'node:events';
import { expect, test } from 'vitest';
import { collect, connect, requestText, statusesIn, until } from '../support/http.ts';
import { scene } from '../support/scene.ts';
import { site } from '../support/site.ts';

test("a visitor's pause in an upload is not the render's time, and the render's own still counts", async () => {
  const it = await scene({ render: '/receiveTimeout "1000"', script: () => true });
  const connection = await connect(it.port);
  await connection.send(`${requestText('/up', 'Content-Length: 4\r\n', 'POST')}ab`);
  await until(() => it.render.seen[0]?.body === 'ab');
  it.clock.advance(20_000);
  await connection.send('cd');
  await until(() => it.render.seen[0].body === 'abcd');
  await it.settle();
  expect(connection.text()).toBe('');
  it.clock.advance(1000);
  expect(statusesIn(await connection.received('</h1>'))).toEqual([504]);
});

test.each([
  ['ProxyPass /p/ http://127.0.0.1:${PORT}/ timeout=2\nProxyTimeout 9', 2000],
  ['ProxyPass /p/ http://127.0.0.1:${PORT}/\nProxyTimeout 3\nTimeout 9', 3000],
  ['RewriteEngine On\nRewriteRule ^/p/(.*) http://127.0.0.1:${PORT}/$1 [P]\nTimeout 4', 4000],
])('%j limits each silence, and never cuts a steady download', async (text, limitMs) => {
  let download;
  const script = ({ url }, response) => {
    if (url !== '/download') return true;
    download = response;
    return response.write('start') || true;
  };
  const it = await site(text, { script });
  const response = await it.open('/p/download');
  await once(response, 'data');
  for (let count = 0; count < 5; count++) {
    it.clock.advance(limitMs - 1);
    download.write('more');
    await once(response, 'data');
  }
  const silent = it.get('/p/silent');
  await until(() => it.render.seen.length === 2);
  it.clock.advance(limitMs);
  await expect(collect(response)).rejects.toThrow();
  expect((await silent).status).toBe(504);
});
