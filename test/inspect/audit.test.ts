import { expect, test } from 'vitest';
import { audit } from '../../src/inspect/audit.ts';
import { run } from '../support/cli.ts';
import { anyText, loadText } from '../support/scene.ts';
import { httpdText, loadHttpd } from '../support/site.ts';

test('audit passes the starter configuration', async () => {
  expect(await run(['audit', 'conf/dispatcher.any', '--render', '127.0.0.1:1'])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^Of \d{3} requests to localhost, none gets through.\n$/),
  });
});

test('audit finds other spellings, and names the rule that lets them through', async () => {
  const { configuration, folder } = loadText(anyText({ farm: '/filter { /styles { /type "allow" /url "*.css" } }' }));
  const { findings, pageIsServed } = await audit(configuration, {});
  expect(findings).toContainEqual(
    expect.objectContaining({
      url: '/system/console/a.css',
      probe: '/system/console',
      rule: expect.objectContaining({ label: '/styles' }),
    }),
  );
  expect(findings.filter(({ url, probe }) => url === probe)).toMatchObject([{ via: 'flush' }]);
  expect(pageIsServed).toBe(false);
  expect(await run(['audit', `${folder}/dispatcher.any`])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('proves little'),
  });
});

test.each([
  ['/url "/crx/de/*"', '/crx/de/index.jsp'],
  ['/url "/bin/querybuilder.json"', '/bin/querybuilder.json?path=/home'],
  [`/path "/content/site/*" /selectors '(infinity|[0-9]+)' /extension "json"`, '/content/site/en.infinity.json'],
])('a narrow allow of %s is an error, unless it is accepted for its own file', async (fields, url) => {
  const found = async (file: string) => {
    const files = { 'dispatchd.any': `/accept { /1 { /url "*" /file "${file}" } }` };
    const { configuration } = loadText(anyText({ farm: `/filter { { /type "allow" ${fields} } }` }), {}, files);
    return (await audit(configuration, {})).findings.filter((each) => each.url === url);
  };
  expect([await found('other.any'), await found('dispatcher.any')]).toMatchObject([[{ severity: 'error' }], []]);
});

test('a URL with a parameter is charged to the rule that allows its resource', async () => {
  const farm = '/filter { /styles { /type "allow" /extension "css" } /dumps { /type "allow" /extension "json" } }';
  const { findings } = await audit(loadText(anyText({ farm })).configuration, {});
  expect(findings.find(({ url }) => url === '/content.infinity.json;a.css').rule.label).toBe('/dumps');
});

test('the fix for a rewritten URL has the path that the filter sees', async () => {
  const { configuration } = loadHttpd(httpdText('RewriteEngine On\nRewriteRule ^/(.*) /content/shop/$1 [PT]'), {
    'dispatcher.any': anyText({ farm: '/filter { { /type "allow" /url "/content/*" } }' }),
  });
  const { findings } = await audit(configuration, {});
  expect(findings.find(({ url }) => url === '/system/console').fix).toContain('/url "/content/shop/system/console*"');
});

test.each(['/url "*"', '/url "/content/*"', '/url "/libs/*"', '/extension "json"'])(
  'the fixes for an allow of %s close every error, and leave the page open',
  async (loose) => {
    const auditWith = (rules) => {
      const farm = `/filter { { /type "allow" /url "/content/site/*.html" } { /type "allow" ${loose} } ${rules} }`;
      return audit(loadText(anyText({ farm })).configuration, {});
    };
    const errorsOf = ({ findings }) => findings.filter(({ via, severity }) => via === 'filter' && severity === 'error');
    const fixes = new Set(errorsOf(await auditWith('')).map(({ fix }) => /\{ .* \}/.exec(fix)[0]));
    expect(fixes.size).toBeGreaterThan(0);
    const after = await auditWith([...fixes].join('\n'));
    expect([errorsOf(after).map(({ url, fix }) => `${url} ${fix}`), after.pageIsServed]).toEqual([[], true]);
  },
);

test("a configuration's errors come in the format that was asked for", async () => {
  const entry = `${loadText('/farms {').folder}/dispatcher.any`;
  const [json, github] = [await run(['audit', entry, '--json']), await run(['audit', entry, '--format', 'github'])];
  expect([json.status, JSON.parse(json.stdout).diagnostics[0].severity]).toEqual([1, 'error']);
  expect([github.status, github.stdout]).toEqual([1, expect.stringMatching(/^::error file=/)]);
});

test('the page may be pasted with its query', async () => {
  expect((await audit(loadText(anyText()).configuration, { page: '/content/a.html?x=1' })).page).toBe('/content/a');
});

test('the fixes spare a page with a short URL, and the client libraries', async () => {
  const { configuration } = loadText(anyText({ farm: '/filter { { /type "allow" /url "*" } }' }));
  const { findings } = await audit(configuration, { page: '/en.html' });
  const fixOf = (url) => findings.find((each) => each.url === url).fix;
  expect(fixOf('/en.infinity.json')).toContain('"deny" /selectors "infinity" /extension "json"');
  expect(fixOf('/en/_jcr_content.json')).toContain('/path "*/_jcr_content" /extension "json"');
  expect(fixOf('/etc.xml')).toContain('/path "/etc" /extension "xml"');
});
