// Finds the variables that no directive reads, so that setting them can be left out. It errs towards "read".
import { memoize } from '../../base/memo.ts';
import { splitWords } from '../../config/httpd/lines.ts';
import type { Directive } from '../../config/httpd/parser.ts';

/** Those that a module reads by itself. */
const BUILT_IN = ['no-gzip', 'no-proxy'];
/** A name that is put together at run time or written with an escape, or a page with includes, could read any. */
const READS_ANY = /(?:env|\bv)\s*\((?!\s*(['"])[\w-]+\1\s*\))|%\{(?:(?:req)?env|v):[^}]*[%$\\]|\bINCLUDES\b/i;
/** How many of a directive's words come before its assignments. */
const WORDS_BEFORE_ASSIGNMENTS: ReadonlyMap<string, number> = new Map(
  Object.entries({
    setenv: 0,
    setenvifexpr: 1,
    browsermatch: 1,
    browsermatchnocase: 1,
    setenvif: 2,
    setenvifnocase: 2,
  }),
);

/** The name in a rewrite flag such as `[E=name:value]`. The value may read another variable. */
const NAME_IN_FLAG = /(?<=[[,]e(?:nv)?=!?)[\w-]+(?=[:,\]])/gi;

function readingText({ name, text }: Directive): string {
  if (name.toLowerCase() === 'rewriterule') return text.replace(NAME_IN_FLAG, '');
  const count = WORDS_BEFORE_ASSIGNMENTS.get(name.toLowerCase());
  return count === undefined ? text : splitWords(text).slice(0, count).join(' ');
}

function readingTexts(directives: readonly Directive[]): string[] {
  return directives.flatMap((directive) => [readingText(directive), ...readingTexts(directive.children ?? [])]);
}

/** Takes the variable's name in lower case. */
export function variableUsage(directives: readonly Directive[]): (key: string) => boolean {
  const text = [...BUILT_IN, ...readingTexts(directives)].join('\n').toLowerCase();
  const readsAny = READS_ANY.test(text);
  // A name with other characters, such as a quote, may be spelled differently where it is read.
  return memoize(1024, (key) => readsAny || /[^\w.-]/.test(key) || text.includes(key));
}
