import { realpathSync, renameSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MANAGED_MAPS_FOLDER } from '../../src/config/httpd/managed-maps.ts';
import { check } from '../../src/inspect/lint/check.ts';
import { load } from '../../src/load/load.ts';
import { folderWith, writeFiles } from '../support/files.ts';
import { before, failWith } from '../support/fs-faults.ts';
import { BARE_PROJECT, loadProject } from '../support/project.ts';
import { anyText } from '../support/scene.ts';
import { site } from '../support/site.ts';

const renders = [{ hostname: '127.0.0.1', address: '127.0.0.1', port: 4503 }];

/** Refuses all that lies below `closed`, also by way of a link, as a folder of mode 700 does to another user. */
function close(closed: string) {
  const isBelow = (path) => {
    try {
      return realpathSync(path).startsWith(`${closed}/`);
    } catch {
      return `${path}`.startsWith(`${closed}/`);
    }
  };
  for (const name of ['statSync', 'readFileSync']) before(name, (path) => isBelow(path) && failWith('EACCES'));
}

/** The findings that appear once the folder `closed` can no longer be entered. `link` leads to a file in it. */
function findingsAfterClosing(entry: string, files, link?: string) {
  const folder = folderWith({ 'closed/rules/deny': '# Rules', ...files });
  if (link) symlinkSync(`${folder}/closed/rules/deny`, `${folder}/${link}`);
  const findings = () =>
    load(`${folder}/${entry}`, { environment: {}, renders }).diagnostics.map(
      ({ severity, message }) => `${severity}: ${message}`,
    );
  const earlier = findings();
  close(`${folder}/closed`);
  return findings().filter((finding) => !earlier.includes(finding));
}

const REFUSED = expect.stringMatching(/^error: .*EACCES/);

test.each(['*.rules', 'closed/rules/*', 'closed/*/deny', 'closed/rules/deny'])(
  '$include "%s" fails if it cannot reach a file',
  (pattern) => {
    const files = { 'dispatcher.any': anyText({ farm: `/filter { $include "${pattern}" }` }) };
    expect(findingsAfterClosing('dispatcher.any', files, 'link.rules')).toContainEqual(REFUSED);
  },
);

test.each([
  'IncludeOptional *.rules',
  'IncludeOptional closed/rules/*',
  'IncludeOptional closed/rules/deny',
  '<IfFile closed/rules/deny>\n</IfFile>',
  'RewriteMap blocked dbm:closed/rules/deny',
])('%s fails if it cannot reach the file', (text) => {
  expect(findingsAfterClosing('httpd.conf', { 'httpd.conf': text }, 'link.rules')).toContainEqual(REFUSED);
});

test.each(['dispatchd.any', 'conf/httpd.conf', 'opt-in/managed-rewrite-maps.yaml', 'conf.d/enabled_vhosts/b.vhost'])(
  'a project does not load without its optional %s if that cannot be reached',
  (link) => {
    const files = { ...BARE_PROJECT, 'conf/README': '', 'opt-in/README': '' };
    expect(findingsAfterClosing('.', files, link)).toContainEqual(REFUSED);
  },
);

test.each([
  ['closed', 'closed'],
  ['.', 'src'],
])('the project in %s is not called something else if its folder %s is closed', (entry, name) => {
  const files = Object.entries(BARE_PROJECT).map(([path, text]) => [`${name}/${path}`, text]);
  const folder = folderWith(Object.fromEntries(files));
  close(`${folder}/${name}`);
  const codes = load(`${folder}/${entry}`).diagnostics.map(({ code }) => code);
  expect(new Set(codes)).toEqual(new Set(['file-unreadable']));
});

test('a ServerRoot that cannot be reached is an error', () => {
  const folder = folderWith({ 'closed/root/a.conf': '' });
  writeFiles(folder, { 'httpd.conf': `ServerRoot ${folder}/closed/root\nIncludeOptional *.rules` });
  close(`${folder}/closed`);
  expect(load(`${folder}/httpd.conf`).diagnostics.map(({ code }) => code)).toContain('file-unreadable');
});

test("a closed folder of the host's does not keep a project with managed maps from loading", () => {
  close(MANAGED_MAPS_FOLDER);
  const { configuration } = loadProject({
    'opt-in/managed-rewrite-maps.yaml': 'maps:\n- name: moved\n  path: /map.txt',
    'conf.d/rewrites/rewrite.rules': `<IfFile ${MANAGED_MAPS_FOLDER}/ready>\n</IfFile>`,
  });
  expect(configuration).toBeDefined();
});

test.each([
  ['sites/*.conf', 'b.conf', 'gone', 'warning'],
  ['sites/*/*.conf', 'b', 'gone', 'warning'],
  ['sites/*/a.conf', 'b', 'gone', 'warning'],
  ['sites/b/*.conf', 'b', 'gone', 'warning'],
  ['sites/*.conf', 'b.conf', 'b.conf', 'error'],
])('IncludeOptional %s, with a link from %s to %s, gives one %s', (pattern, name, target, severity) => {
  const folder = folderWith({ 'httpd.conf': `IncludeOptional ${pattern}`, 'sites/a/a.conf': '' });
  symlinkSync(target, `${folder}/sites/${name}`);
  const found = load(`${folder}/httpd.conf`).diagnostics.filter(({ message }) => message.includes(`sites/${name}`));
  expect(found.map((each) => each.severity)).toEqual([severity]);
});

test.each(['/dev/null', '/dev//null'])('Include %s includes nothing', (path) => {
  const folder = folderWith({ 'httpd.conf': `Define EXTRA ${path}\nInclude \${EXTRA}\nServerName a` });
  expect(load(`${folder}/httpd.conf`).diagnostics).toEqual([]);
});

test("check warns of a broken link, though the include that matches it is in a file of Adobe's", () => {
  const { folder } = loadProject();
  symlinkSync('gone.farm', `${folder}/conf.dispatcher.d/enabled_farms/z.farm`);
  const found = check(load(folder, { environment: {}, renders })).filter(({ code }) => code === 'file-missing');
  expect(found.map(({ severity }) => severity)).toEqual(['warning']);
});

test('a map that becomes unreadable keeps its entries, and one that is removed does not', async () => {
  const rules = 'RewriteEngine on\nRewriteMap no txt:no.txt\nRewriteCond ${no:$1} =1\nRewriteRule (.*) - [F]';
  const it = await site(rules, { files: { 'no.txt': '/a.html 1' } });
  const statusLater = async () => it.clock.advance(1000) ?? (await it.get('/a.html')).status;
  expect(await statusLater()).toBe(403);
  before('readFileSync', (path) => path === `${it.folder}/no.txt` && failWith('EACCES'));
  writeFiles(it.folder, { 'no.txt': '/a.html 1\n/b.html 1' });
  expect(await statusLater()).toBe(403);
  renameSync(`${it.folder}/no.txt`, `${it.folder}/gone`);
  expect(await statusLater()).toBe(200);
});
