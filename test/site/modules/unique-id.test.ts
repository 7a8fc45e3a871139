import { expect, test } from 'vitest';
import { OfflineResponder } from '../../../src/inspect/ask/offline.ts';
import { loadHttpd, site } from '../../support/site.ts';

test('each request has a UNIQUE_ID of its own, which its error page shares', async () => {
  const it = await site(`<IfModule mod_unique_id.c>
    RequestHeader set X-Id %{UNIQUE_ID}e
    Header set X-Id %{UNIQUE_ID}e
    </IfModule>
    DispatcherPassError 1
    ErrorDocument 404 /error.html`);
  it.render.script = (request, response) => request.url === '/missing.html' && response.writeHead(404).end();
  const ids = [];
  for (const path of ['/missing.html', '/a.html', '/a.html']) ids.push((await it.get(path)).headers['x-id']);
  expect(it.render.seen.map(({ headers }) => headers['x-id'])).toEqual([ids[0], ids[0], ids[1]]);
  expect(new Set(ids.filter((id) => /^[\w-]{27}$/.test(id))).size).toBe(3);
});

test('offline it is always the same', async () => {
  const { configuration } = loadHttpd('Header always set X-Id %{UNIQUE_ID}e');
  const ask = async () => (await new OfflineResponder(configuration).ask({ url: '/a' })).headers.get('x-id');
  expect([await ask(), await ask()]).toEqual(['A'.repeat(27), 'A'.repeat(27)]);
});
