import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LiteralIndex } from '../../src/pattern/literal-index.ts';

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
      const index = new LiteralIndex(required);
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
  const index = new LiteralIndex(Array.from({ length: 5000 }, (_, number) => [`/archive/story-${number}.html`]));
  expect(index.candidates('/news/page-1234-4321.txt')).toEqual([]);
  expect(index.candidates('/ARCHIVE/story-1234.html')).toEqual([1234]);
});
