import fc from 'fast-check';
import { expect, test } from 'vitest';
import { site } from '../../support/site.ts';

const WORDS = ['alpha', 'bravo', 'delta', 'ECHO', 'x'];
const word = fc.constantFrom(...WORDS);
const input = fc.constantFrom(
  '%{REQUEST_URI}',
  '%{request_uri}',
  '%{QUERY_STRING}',
  '%{HTTP_HOST}',
  '%{HTTP:Host}%{REQUEST_URI}?%{QUERY_STRING}',
  '%{THE_REQUEST}',
  '%{SERVER_NAME}',
  '%{HTTP:X-Word}',
);
const pattern = fc
  .tuple(word, word)
  .chain(([a, b]) => fc.constantFrom(a, a, `!${a}`, `(${a}|${b})$`, `=${a}`, `=/${a}/${b}`, `${a}/${b}`, '=""'));
const condition = fc.oneof(
  {
    weight: 9,
    arbitrary: fc.tuple(input, pattern, fc.constantFrom('', '', '[NC]', '[OR]')).map((all) => all.join(' ')),
  },
  { weight: 1, arbitrary: word.map((each) => `expr "req('X-${each}') == ''"`) },
);
const action = fc
  .tuple(word, word)
  .chain(([a, b]) => fc.constantFrom('-', '-', '-', `/${a}/${b}`, `$0?${a}`))
  .chain((target) =>
    fc.constantFrom('', '', '', ',C', ',S=1').map((flag) => `${target} [E=trail:%{ENV:trail}-N${flag}]`),
  );
const rule = fc
  .tuple(fc.array(condition, { maxLength: 3 }), fc.constantFrom('.*', '.*', '^.*(alpha|bravo).*', '!delta'), action)
  .map(([conditions, ...rest]) => [
    ...conditions.map((each) => `RewriteCond ${each}`),
    `RewriteRule ${rest.join(' ')}`,
  ]);

test.each([1, 2, 3])('looking rules up by their conditions changes no answer (seed %i)', async (seed) => {
  const rules = fc.sample(rule, { seed, numRuns: 150 }).map((lines, at) => lines.join('\n').replace('-N', `-${at}`));
  const text = `RewriteEngine On\n${rules.join('\n')}\nHeader always set X-Trail %{trail}e`;
  // A trace tries each rule whose own pattern could match.
  const [indexed, traced] = [await site(text), await site(text, { settings: { logLevel: 'trace' } })];
  const trails = new Set();
  for (const [a, b, query, host] of fc.sample(fc.tuple(word, word, word, word), { seed, numRuns: 60 })) {
    const answerOf = async (it) => {
      const { status, text: body, headers } = await it.get(`/${a}/${b}?${query}`, { Host: host, 'X-Word': a });
      trails.add(headers['x-trail']);
      return [status, body, headers['x-trail'], headers.vary];
    };
    expect(await answerOf(indexed)).toEqual(await answerOf(traced));
  }
  expect(trails.size).toBeGreaterThan(30);
});
