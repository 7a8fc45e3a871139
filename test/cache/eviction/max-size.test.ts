import { utimesSync } from 'node:fs';
import { expect, test } from 'vitest';
import { filesIn, writeFiles } from '../../support/files.ts';
import { ask, until } from '../../support/http.ts';
import { anyText, scene } from '../../support/scene.ts';

test("/maxSize evicts the least recently used, and never a statfile or an operator's file", async () => {
  const script = (_, response) => response.end('x'.repeat(100_000));
  const it = await scene({
    cache: '/maxSize "1M" /statfileslevel "1"',
    script,
    settings: { admin: { host: '127.0.0.1', port: 0 } },
  });
  const own = { 'own.txt': 'x', 'lib/code': 'x', 'lib/code.h': 'int main();' };
  writeFiles(it.docroot, own);
  for (const name of Object.keys(own)) utimesSync(`${it.docroot}/${name}`, 1, 1);
  for (let count = 0; count < 30; count++) {
    it.clock.advance(11_000);
    await it.get(`/site/${count}.html`);
    expect((await it.get('/site/0.html')).info).toBe('cached');
    await until(() => it.cached().filter((name) => name.startsWith('/site')).length <= 10);
  }
  expect(it.cached().filter((name) => name.startsWith('/site')).length).toBeLessThanOrEqual(10);
  expect(filesIn(it.docroot)).toEqual(
    expect.arrayContaining(['/site/29.html', '/site/.stat', ...Object.keys(own).map((name) => `/${name}`)]),
  );
  expect((await ask(it.server.adminListening.port, '/metrics')).text).toMatch(
    /^dispatchd_cache_evictions_total\S* 2\d$/m,
  );
});

test("a page in use is kept though the docroot's limit is another farm's", async () => {
  const other = '/other { /virtualhosts { "other" } /cache { /docroot "docroot" /maxSize "350K" } }';
  const it = await scene({
    any: (ports) => anyText({ ports }).replace(/}$/, `${other} }`),
    script: (_, response) => response.end('x'.repeat(100_000)),
  });
  for (let count = 0; count < 8; count++) {
    it.clock.advance(11_000);
    await it.infos('/hot.css', `/${count}.css`);
    await until(() => it.cached().length <= 3);
  }
  expect(it.render.seen.filter(({ url }) => url === '/hot.css')).toHaveLength(1);
});
