import { expect, test } from 'vitest';
import { writeFiles } from '../../support/files.ts';
import { startRender } from '../../support/http.ts';
import { site } from '../../support/site.ts';

test("no visitor chooses a proxy's host", async () => {
  const bystander = await startRender();
  const it = await site(
    `RewriteEngine On
    RewriteMap backends txt:backends.txt
    RewriteRule ^/a(.*) http://127.0.0.1:\${PORT}$1 [P]
    RewriteRule ^/b/(.*) http://$1 [P]
    RewriteRule ^/c http://%{HTTP_HOST}/ [P]
    RewriteRule ^/d /own [P]
    RewriteRule ^/e/(.*) http://127.0.0.1:$1 [P]
    RewriteRule ^/map/(.*) http://\${backends:$1|$1}/ [P]
    ProxyPassMatch ^/f(.*) http://127.0.0.1:\${PORT}$1`,
    { files: { 'backends.txt': '' } },
  );
  const other = `127.0.0.1:${bystander.port}`;
  for (const path of [
    `/a@${other}/`,
    `/b/${other}/`,
    '/c',
    '/d',
    `/e/${bystander.port}/`,
    `/map/${other}`,
    `/f@${other}/`,
  ]) {
    expect([path, (await it.get(path, { Host: other })).status]).toEqual([path, 403]);
  }
  expect(bystander.seen).toEqual([]);
  writeFiles(it.folder, { 'backends.txt': `listed ${other}` });
  it.clock.advance(1000);
  expect([(await it.get('/a/x')).text, (await it.get('/map/listed')).text]).toEqual(['/x v1', '/ v1']);
});
