import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LiteralIndex } from '../../src/pattern/literal-index.ts';
import { compilePcre } from '../../src/pattern/pcre.ts';

test.each([3, 30, 300])(
  'of %i rules, each whose literals are in the text is a candidate, once and in order',
  (count) => {
    const piece = fc.constantFrom('a', 'b/', '-1', '.html', '/content/', '_@', '\xe9t\xe9');
    const run = fc.array(piece, { minLength: 1, maxLength: 3 }).map((pieces) => pieces.join(''));
    const rules = fc.array(fc.array(run, { maxLength: 2 }), { minLength: count, maxLength: count });
    const text = fc
      .array(
        fc.oneof(
          piece,
          piece.map((each) => each.toUpperCase()),
        ),
        { maxLength: 120, size: 'max' },
      )
      .map((pieces) => pieces.join(''));
    const holds = (required, texts) => {
      const index = new LiteralIndex(required.map((literals) => ({ literals })));
      for (const each of texts) {
        const found = index.candidates(each);
        const hasLiterals = (rule) => required[rule].every((literal) => each.toLowerCase().includes(literal));
        expect(found.filter(hasLiterals)).toEqual([...required.keys()].filter(hasLiterals));
      }
    };
    fc.assert(fc.property(rules, fc.array(text, { minLength: 10 }), holds), { seed: 1, numRuns: 30 });
  },
);

test('a URL that shares only numbers with a long list of redirects leaves none of them to try', () => {
  const index = new LiteralIndex(
    Array.from({ length: 5000 }, (_, number) => ({ literals: [`/archive/story-${number}.html`] })),
  );
  expect(index.candidates('/news/page-1234-4321.txt')).toEqual([]);
  expect(index.candidates('/ARCHIVE/story-1234.html')).toEqual([1234]);
});

test('a regex with alternatives is a candidate for each text that it matches, once and in order', () => {
  const word = fc.constantFrom('/old', '-page', '/NEW', '.html', 'x', '');
  const { pattern } = fc.letrec((tie) => ({
    group: fc
      .tuple(fc.constantFrom('(', '(', '(?:', '(?!', '(?i:'), tie('pattern'), fc.constantFrom('', '', '', '?', '{1,2}'))
      .map(([start, inner, count]) => `${start}${inner})${start === '(?!' ? '' : count}`),
    branch: fc.array(fc.oneof({ maxDepth: 2 }, word, word, tie('group')), { maxLength: 3 }).map((all) => all.join('')),
    pattern: fc.array(tie('branch'), { minLength: 1, maxLength: 3 }).map((all) => all.join('|')),
  }));
  const text = fc.array(word, { maxLength: 5 }).map((words) => words.join(''));
  const holds = (patterns, texts) => {
    const regexes = patterns.map((each) => compilePcre(`/new(${each})$`));
    const index = new LiteralIndex(regexes);
    for (const each of texts.map((end) => `/new${end}`)) {
      const matches = (rule) => regexes[rule].test(each);
      expect(index.candidates(each).filter(matches)).toEqual([...regexes.keys()].filter(matches));
    }
  };
  const many = (values) => fc.array(values, { minLength: 40, maxLength: 120, size: 'max' });
  fc.assert(fc.property(many(pattern), many(text), holds), { seed: 1, numRuns: 20 });
});

test('a long list of redirects with alternatives leaves only the right one to try', () => {
  const regexOf = (_, number) => compilePcre(`^/(en|de)/news/(old-page-${number}|former-name-${number})\\.html$`);
  const index = new LiteralIndex(Array.from({ length: 500 }, regexOf));
  expect(index.candidates('/en/news/home.html')).toEqual([]);
  expect(index.candidates('/de/news/former-name-123.html')).toEqual([123]);
});
