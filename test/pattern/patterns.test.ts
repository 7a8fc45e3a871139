import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compileGlob } from '../../src/pattern/glob.ts';
import { compilePosix } from '../../src/pattern/posix.ts';

const page = (path: string) => `GET /content/geometrixx-outdoors/${path} HTTP/1.1`;

test.each([
  ['*/geo*', 'GET /content/geometrixx/en.html HTTP/1.1', true],
  ['*/geo*', page('en.html'), true],
  ['*outdoors/*', page('en.html'), true],
  ['*outdoors/??/*', page('en/men.html'), true],
  ['*outdoors/??/*', page('en.html'), false],
  ['*[o]men.html*', page('en/women.html'), true],
  ['*[o]men.html*', page('en/men.html'), false],
  ['*[o/]men.html*', page('en/women.html'), true],
  ['*[o/]men.html*', page('en/men.html'), true],
  ['*[m-p]men.html*', page('en/women.html'), true],
  ['*[m-p]men.html*', page('en/men.html'), false],
  ...['!', '^'].flatMap((not) => [
    [`*[${not}o]men.html*`, page('en/men.html'), true],
    [`*[${not}o]men.html*`, page('en/women.html'), false],
    [`*[${not}o${not}/]men.html*`, page('en/women.html'), false],
    [`*[${not}o${not}/]men.html*`, page('en/men.html'), false],
  ]),
  ['/a[b', '/a[b', false],
  ['[*?]', '?', true],
  ['[*?]', 'a', false],
  ['{a,b}', '{a,b}', true],
  ['!a-b\\', '!a-b\\', true],
  ['/A', '/a', false],
  ['a?b', 'a🦀b', true],
  ['*', 'a\nb', true],
  ['', '', true],
  ['ab*ba', 'aba', false],
])('the glob %j on %j is %s', (glob, text, expected) => {
  expect(compileGlob(glob).matches(text)).toBe(expected);
});

test('the glob matcher agrees with a naive one', () => {
  const tests = {
    '?': () => true,
    '[ab]': (c) => 'ab'.includes(c),
    '[!a]': (c) => c !== 'a',
    '[.-/]': (c) => './'.includes(c),
  };
  const naive = ([token, ...rest], text) => {
    if (token === undefined) return text.length === 0;
    if (token === '*') return naive(rest, text) || (text.length > 0 && naive([token, ...rest], text.slice(1)));
    return text.length > 0 && (tests[token]?.(text[0]) ?? token === text[0]) && naive(rest, text.slice(1));
  };
  const letters = ['a', 'b', '/', '.', '🦀'];
  const globs = fc.array(fc.constantFrom('*', '*', '*', ...letters, ...Object.keys(tests)), { maxLength: 6 });
  const texts = fc.array(fc.constantFrom(...letters), { maxLength: 7 });
  fc.assert(
    fc.property(globs, texts, (glob, text) => compileGlob(glob.join('')).matches(text.join('')) === naive(glob, text)),
    { seed: 1, numRuns: 20_000 },
  );
});

test.each([
  ['(css|js)', 'js', true],
  ['(css|js)', 'json', false],
  ['css|js', 'cssx', false],
  ['()', '', true],
  ['(a||b)', '', true],
  ['[0-9-]+', '-1', true],
  ['[[:digit:]]{2,}', '123', true],
  ['a{,2}', 'aaa', false],
  ['[]a]', ']', true],
  ['[^]a]', ']', false],
  ['[\\w]', 'a', false],
  ['a\\.b', 'axb', false],
  ['a+?', '', true],
  ['^/a.*$', '/a\nb', true],
  ['/{a}', '/{a}', true],
])('the regex %j on %j is %s', (regex, text, expected) => {
  expect(compilePosix(regex).matches(text)).toBe(expected);
});

test.each(['(a', 'a)', '[a', '*a', '(?i)a', '(a)\\1', '[z-a]', 'a\\'])('%j is not a regex', (regex) => {
  expect(() => compilePosix(regex)).toThrow();
});

test('text that would make a backtracking matcher run for years is matched', () => {
  const text = 'a'.repeat(8000);
  expect(compileGlob('*a*a*a*a*a*a*[b]*').matches(text)).toBe(false);
  expect(compilePosix('(.*a){8}(a+)+[bc]').matches(text)).toBe(false);
});
