import { expect, test } from 'vitest';
import { run } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';
import { anyText } from '../../support/scene.ts';
import { httpdText } from '../../support/site.ts';

test('explain names the parameter, the nearest allow, the failed condition and the headers', async () => {
  const cwd = folderWith({
    'httpd.conf': httpdText(
      'RewriteEngine On\nRewriteCond %{HTTP_HOST} ^www\nRewriteRule ^/content/a /b [PT]\nHeader set X-Mark yes',
    ),
    'dispatcher.any': anyText({
      farm: '/filter { /none { /type "deny" /url "*" } /pages { /type "allow" /path "/content/*" /extension "html" } }',
      cache: '/ignoreUrlParams { /0 { /type "allow" /glob "utm" } }',
    }),
  });
  const explain = async (url) => (await run(['explain', 'httpd.conf', url], { cwd })).stdout;
  expect(await explain('/content/a.html?utm=1&page=2')).toMatch(
    /condition on line 7 fails.*parameter "page".*X-Mark: yes/s,
  );
  expect(await explain('/content/b.json')).toContain('allow /pages would match, but for its /extension "html"');
  expect(await explain('/content/b.html')).toContain('unless its status is not 200 or its headers forbid that');
});

test("explain names the rule that refuses a %3F, and drops a whole URL's fragment", async () => {
  const cwd = folderWith({
    'httpd.conf': httpdText('RewriteEngine On\nRewriteRule ^/(.*) /content/$1 [PT]'),
    'dispatcher.any': anyText(),
  });
  const { stdout } = await run(['explain', 'httpd.conf', 'https://site.test/a%3Fb.html#top'], { cwd });
  expect(stdout).toMatch(/needs the flag UnsafeAllow3F +\(httpd.conf:7\).*403/s);
});
