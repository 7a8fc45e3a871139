import { expect, test } from 'vitest';
import { CLOSE, exchange, statusesIn } from '../support/http.ts';
import { site } from '../support/site.ts';

const ask = (port: number, line: string, host: string) => exchange(port, `${line}\r\nHost: ${host}\r\n${CLOSE}\r\n`);

test.each(['', '.', ':80', '.:80', 'a..test', 'a.test..', 'a.test..:80'])('the host %j is refused', async (host) => {
  const it = await site('');
  expect(statusesIn(await ask(it.port, 'GET /a HTTP/1.1', host))).toEqual([400]);
  expect(statusesIn(await ask(it.port, `GET http://${host}/a HTTP/1.1`, 'a.test'))).toEqual([400]);
  expect(it.render.urls()).toEqual([]);
});

test('in HTTP/1.0 an empty Host is as good as none, even under StrictHostCheck', async () => {
  const it = await site('StrictHostCheck On\n<VirtualHost *>\nServerName a.test\n</VirtualHost>');
  expect(statusesIn(await ask(it.port, 'GET /a HTTP/1.0', ''))).toEqual([200]);
});

test.each(['A.Test', 'a.test.', 'A.TEST.:81'])(
  'rules see the target http://%s/ in its usual spelling',
  async (host) => {
    const it = await site('RewriteEngine On\nRewriteCond %{HTTP_HOST} ^a\\.test(:81)?$\nRewriteRule ^ - [F]');
    expect(statusesIn(await ask(it.port, `GET http://${host}/a HTTP/1.1`, 'b.test'))).toEqual([403]);
  },
);
