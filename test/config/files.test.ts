import { realpathSync, renameSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { load } from '../../src/load/load.ts';
import { folderWith, writeFiles } from '../support/files.ts';
import { before, failWith } from '../support/fs-faults.ts';
import { BARE_PROJECT } from '../support/project.ts';
import { anyText } from '../support/scene.ts';
import { site } from '../support/site.ts';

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
  const renders = [{ hostname: '127.0.0.1', address: '127.0.0.1', port: 4503 }];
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

test('a project folder that is closed is not called something else', () => {
  const files = Object.fromEntries(Object.entries(BARE_PROJECT).map(([name, text]) => [`closed/${name}`, text]));
  const findings = findingsAfterClosing('closed', files);
  expect([findings.length > 0, findings]).toEqual([true, findings.map(() => REFUSED)]);
});

test('a wildcard that matches a broken link says so', () => {
  const folder = folderWith({ 'dispatcher.any': anyText({ farm: '/filter { $include "*.rules" }' }), 'a.rules': '' });
  symlinkSync('gone', `${folder}/b.rules`);
  expect(load(`${folder}/dispatcher.any`).diagnostics).toContainEqual(
    expect.objectContaining({ severity: 'warning', message: expect.stringContaining('b.rules is skipped') }),
  );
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
