import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { load } from '../../../src/load/load.ts';
import { LiteralIndex } from '../../../src/pattern/literal-index.ts';
import { PatternError } from '../../../src/pattern/pattern.ts';
import { compilePcre } from '../../../src/pattern/pcre.ts';
import { MODULES } from '../../../src/site/directives/compile.ts';
import { DirectiveError } from '../../../src/site/directives/module.ts';
import { compileCondition } from '../../../src/site/expression/parser.ts';
import { folderWith } from '../../support/files.ts';
import { fuzzRuns } from '../../support/fuzz.ts';
import { loadHttpd, site } from '../../support/site.ts';

test.each([
  ['<Location />', 'error section-unclosed', 'never closed'],
  ['</Location>', 'error section-unopened', 'closes nothing'],
  ['Include none.conf', 'error file-missing', 'none.conf'],
  ['Include /dev/zero', 'error file-missing', '/dev/zero is not a regular file'],
  ['Include none/*.conf', 'error include-empty', 'IncludeOptional'],
  ['Include httpd.conf', 'error include-cycle', 'itself'],
  ['RewriteRule ^(a /b', 'error regex-invalid', 'never closed'],
  ['RewriteRule ^a /b [L, R]', 'error directive-invalid', 'without blanks'],
  ['RewriteRule ^a /b [LL]', 'error directive-invalid', 'no flag "LL"'],
  ['Header set X a "expr=%{NOPE} == 1"', 'error directive-invalid', 'NOPE'],
  ['Header set X a "expr=true &&"', 'error directive-invalid', 'at its end'],
  ['Require ip 10.0.0.0/33', 'error directive-invalid', 'CIDR'],
  ['ExpiresDefault "access plus 1 eon"', 'error directive-invalid', 'A300'],
  ['<Else>\n</Else>', 'error directive-invalid', 'no <If>'],
  ['SetHandler dispatcher-handler', 'error dispatcher-config-missing', 'DispatcherConfig'],
  ['Headr set X a', 'warning directive-unsupported', 'Did you mean Header?'],
  ['ProxyHTMLEnable On', 'warning directive-unsupported', 'no effect'],
  ['SSLProxyVerify none', 'warning directive-unsupported', 'always verified'],
  ['Require host a.test', 'warning access-unsupported', '403'],
  ['Header set X ${NONE}', 'warning variable-unset', 'NONE'],
  ['RewriteRule ^/(.*) http://$1 [P]', 'warning proxy-host-open', '403'],
  ['<IfModule php_module>\nAddHandler php .php\n</IfModule>', 'warning module-absent', 'not in force'],
  ['<IfModule mod_other.c>\nRewriteRule ^/a - [NC,F]\n</IfModule>', 'warning module-absent', 'not in force'],
  ['<IfModule mod_shib>\nRequire valid-user\n</IfModule>', 'warning module-absent', 'not in force'],
  ['<IfModule mod_proxy_balancer.c>\nProxyPass /a balancer://b\n</IfModule>', 'note module-absent', 'ProxyPass'],
  ['ProxyPass /a http://user:word@a.test/', 'warning directive-unsupported', 'no password'],
  ['Header set X "%{Origin}i"', 'warning directive-unsupported', 'load'],
  ['RewriteRule ^/a /b [R=moved]', 'warning directive-unsupported', 'status moved'],
  ['RewriteRule ^/a /etc/passwd [L]', 'warning directive-unsupported', 'outside the document root'],
  ['LoadModule a b\nUser c', 'note directives-skipped', 'skipped (2)'],
])('%j gives %s', (text, expected, hint) => {
  const { diagnostics } = loadHttpd(`ServerName a\n  ${text}`);
  expect(diagnostics.map(({ severity, code, line, column }) => `${severity} ${code} ${line}:${column}`)).toEqual([
    `${expected} 2:3`,
  ]);
  expect(`${diagnostics[0].message} ${diagnostics[0].fix}`).toContain(hint);
});

test.each([
  ['Include waf/rules.conf', ['warning module-absent']],
  ['IncludeOptional ${FOLDER}/*.conf', ['warning module-absent']],
  ['Include waf', ['warning module-absent']],
  ['Define FOLDER\nInclude ${FOLDER}', ['warning module-absent']],
  ['Include deep', ['warning module-absent']],
  ['Define OWN waf\nInclude ${OWN}', ['warning module-absent']],
  ['Define OWN harmless.conf\nDefine OWN waf\nInclude ${OWN}', ['warning module-absent']],
  ['Define FOLDER harmless.conf\nInclude ${FOLDER}', []],
  ['Include nested.conf', ['warning module-absent']],
  ['Include harmless.conf\nInclude missing.conf\nInclude ${UNSET}', []],
])('a skipped <IfModule> with %j gives %j', (lines, expected) => {
  const { diagnostics } = loadHttpd(
    `Define FOLDER waf\nServerName a\n<IfModule mod_security2.c>\n${lines}\n</IfModule>`,
    {
      'waf/rules.conf': 'SecRuleEngine On',
      'deep/er/rules.conf': 'SecRuleEngine On',
      'nested.conf': 'Include nested.conf\nInclude waf/rules.conf',
      'harmless.conf': '# SecRuleEngine On\nSecTmpDir /tmp',
    },
  );
  expect(diagnostics.map(({ severity, code }) => `${severity} ${code}`)).toEqual(expected);
});

test.each(['ServerAlias', 'DirectoryIndex', 'AllowOverride', 'AllowOverrideList', 'AccessFileName', 'FileETag'])(
  'as in httpd, %s may have an empty list',
  (name) => expect(loadHttpd(`<VirtualHost *>\n${name}\n</VirtualHost>`).configuration).toBeDefined(),
);

test("problems of both kinds of file come in one run, with their include chain; .any files see Apache's Defines", () => {
  const files = {
    'inner.conf': 'Define LEVEL deep\nDispatcherConfig d.any\nRedirect',
    'd.any': '/farms { /f { /cache { /statfileslevel "${LEVEL}" } } }',
  };
  const { diagnostics } = loadHttpd('Include inner.conf', files);
  expect(
    diagnostics.map(({ file, includedFrom }) =>
      [file, ...includedFrom.map((each) => each.file)].map((path) => basename(path)),
    ),
  ).toEqual([
    ['d.any', 'inner.conf', 'httpd.conf'],
    ['inner.conf', 'httpd.conf'],
  ]);
  expect(diagnostics[0].message).toContain('not "deep"');
});

test('a dbm map is read from the text beside it', async () => {
  const it = await site('RewriteEngine On\nRewriteMap old dbm=sdbm:old.map\nRewriteRule (.*) ${old:$1} [R]', {
    files: { 'old.txt': '\ufeff/a /b\r\n', 'old.map': '\0' },
  });
  expect((await it.get('/a', { Host: 'h' })).headers.location).toBe('http://h/b');
});

test('fuzz: the parser answers anything with diagnostics of its own making', { timeout: 600_000 }, () => {
  const file = join(folderWith(), 'httpd.conf');
  const names = MODULES.flatMap(({ directives }) => Object.keys(directives));
  const sections = ['Location', 'If', 'Else', 'VirtualHost', 'Limit', 'RequireAll', 'IfDefine', 'Files', 'Directory'];
  const word = fc.constantFrom(
    'On',
    '/a',
    '(',
    '"',
    "'",
    '\\',
    '${X}',
    '%{A}',
    '${m:$1',
    '[R=1]',
    '[B,E]',
    'set',
    'expr=1',
    'not',
    'all',
    '404',
    '~',
    '\0',
    'int:x',
    'constructor',
    '__proto__',
  );
  const words = fc.array(word, { maxLength: 4 }).map((list) => list.join(' '));
  const line = fc.oneof(
    fc.tuple(fc.constantFrom(...names, 'Define', 'Include'), words).map((parts) => parts.join(' ')),
    fc
      .tuple(fc.constantFrom('<', '</'), fc.constantFrom(...sections), words)
      .map(([mark, name, rest]) => `${mark}${name} ${rest}>`),
  );
  const holds = (lines: string[]) => {
    writeFileSync(file, ['ServerName a', ...lines].join('\n'));
    for (const { message } of load(file, { environment: {} }).diagnostics)
      expect(message).not.toMatch(/Cannot read|is not a function|not iterable/);
  };
  fc.assert(fc.property(fc.array(line, { maxLength: 8 }), holds), fuzzRuns(8, 2000));
});

test('fuzz: an expression compiles, or is refused with a reason', { timeout: 600_000 }, () => {
  const token = fc.constantFrom(
    '(',
    ')',
    '!',
    '&&',
    '||',
    '==',
    '=~',
    '-n',
    '-R',
    'in',
    '{',
    '}',
    ',',
    '.',
    "'a'",
    "'",
    '"%{',
    '%{HTTP_HOST}',
    '%{req:',
    'req(',
    '/a(/',
    '/a/i',
    'm#a#',
    '$1',
    '1',
    'true',
    '\\',
  );
  const holds = (tokens: string[]) => {
    try {
      compileCondition(tokens.join(' '), {});
    } catch (error) {
      if (!(error instanceof DirectiveError || error instanceof PatternError)) throw error;
    }
  };
  fc.assert(fc.property(fc.array(token, { maxLength: 8 }), holds), fuzzRuns(9, 10_000));
});

test('fuzz: a translated regex finds what V8 finds, and the index never hides a rule that matches', {
  timeout: 600_000,
}, () => {
  const token = fc.constantFrom(
    'abcd',
    'AB',
    'c',
    '.',
    '.*',
    '?',
    '+',
    '*',
    '{2}',
    '(',
    '(?:',
    '(?!',
    ')',
    '|',
    '^',
    '$',
    '[a-c]',
    '[^b]',
    '\\w',
  );
  const text = fc
    .array(fc.constantFrom('abcd', 'AB', 'ab', 'c', 'd', '/'), { maxLength: 5 })
    .map((parts) => parts.join(''));
  let matched = 0;
  const holds = (tokens: string[], subject: string, caseless: boolean) => {
    // Joined, these would spell syntax that only PCRE has.
    if (/\(\?[^:!]/.test(tokens.join(''))) return;
    let regex;
    try {
      regex = compilePcre(tokens.join(''), caseless);
    } catch (error) {
      if (error instanceof PatternError) return;
      throw error;
    }
    expect(regex.test(subject)).toBe(new RegExp(tokens.join(''), caseless ? 'i' : '').test(subject));
    if (!regex.test(subject)) return;
    matched++;
    expect(new LiteralIndex(Array(40).fill(regex)).candidates(subject)).toHaveLength(40);
  };
  fc.assert(fc.property(fc.array(token, { maxLength: 6 }), text, fc.boolean(), holds), fuzzRuns(10, 8000));
  expect(matched).toBeGreaterThan(500);
});

test('text that would make a backtracking matcher run for years is matched', () => {
  for (const source of ['^.*a.*a.*a.*a.*b$', '(a+)+b', '^(a|a)*b', `^${'a?'.repeat(40)}b`])
    expect(compilePcre(source).test('a'.repeat(8000))).toBe(false);
});

test('-D overrides a Define in whichever case it is read', () => {
  const folder = folderWith({ 'httpd.conf': 'Define Target file\nSetEnv ${Target} ${TARGET}' });
  const { httpd } = load(join(folder, 'httpd.conf'), { environment: {}, defines: { Target: 'flag' } });
  expect(httpd.directives).toMatchObject([{ text: 'flag flag' }]);
});

test('a line of an --env-file that sets nothing does not hide the next', () => {
  const folder = folderWith({
    'httpd.conf': 'SetEnv ${A} ${B}',
    envvars: '# C="\nA="1\nmore"\nunset HOME\nNote:\nexport B="2";',
  });
  const { httpd } = load(join(folder, 'httpd.conf'), { environment: {}, envFile: join(folder, 'envvars') });
  expect(httpd.directives).toMatchObject([{ text: '1\nmore 2' }]);
});
