// Runs Apache's regexes: on V8 where that is known to be quick, and otherwise on RE2, which takes linear time.

import { RE2JS } from 're2js';
import { withinCpuLimit } from './cpu-limit.ts';
import { PatternError } from './pattern.ts';
import { type Translation, translatePcre } from './pcre-syntax.ts';
import type { Shortcuts } from './shortcuts.ts';
import { ANY_LENGTH, shortcutsOf } from './shortcuts.ts';

/** The whole match, then each group. */
export type Captures = readonly (string | undefined)[];

/** A regex of the Apache configuration. It searches; it need not match the whole text. */
export interface Regex {
  readonly source: string;
  /** Runs of text, in lower case, that every match holds. */
  readonly literals: readonly string[];
  /** False if it has to backtrack, under a time limit. */
  readonly isLinear: boolean;
  test(text: string): boolean;
  exec(text: string): Captures | undefined;
  /** Replaces the first match, or all. `$0` to `$9` in the template stand for the groups. */
  replace(text: string, template: string, all: boolean): string;
}

type Engine = Pick<Regex, 'test' | 'exec' | 'replace'>;

/** V8 backtracks. It is given a text only if even the worst case takes no more than this many steps. */
const MAX_UNGUARDED_STEPS = 200_000;
const MAX_STEPS_WITH_LOOK_AROUND = 1_000_000;
const LONGEST_TEXT = 2 ** 16;

function longestForV8({ isSimple, needsBacktracking, worstSteps }: Translation): number {
  if (isSimple) return ANY_LENGTH;
  const most = needsBacktracking ? MAX_STEPS_WITH_LOOK_AROUND : MAX_UNGUARDED_STEPS;
  let length = -1;
  for (let step = LONGEST_TEXT; step >= 1; step /= 2) if (worstSteps(length + step) <= most) length += step;
  return length;
}

function replaceOnV8(regex: RegExp, text: string, template: string, all: boolean): string {
  let [done, from] = ['', 0];
  for (const match of regex.test(text) ? text.matchAll(new RegExp(regex, 'gs')) : []) {
    done += text.slice(from, match.index) + expandCaptures(template, match);
    from = match.index + match[0].length;
    if (!all || from === text.length) break;
  }
  return done + text.slice(from);
}

/** For what only V8 can run. Matching is cut off, and throws, when it takes too long. */
function onV8WithLimit(regex: RegExp, literals: readonly string[]): Engine {
  // Backtracking is slowest on a text that does not match, and most such texts lack one of the literals.
  const mayMatch = (text: string): boolean => {
    const lower = text.toLowerCase();
    return literals.every((literal) => lower.includes(literal));
  };
  return {
    test: (text) => mayMatch(text) && withinCpuLimit(() => regex.test(text)),
    exec: (text) => (mayMatch(text) ? withinCpuLimit(() => regex.exec(text) ?? undefined) : undefined),
    replace: (text, template, all) =>
      mayMatch(text) ? withinCpuLimit(() => replaceOnV8(regex, text, template, all)) : text,
  };
}

function onRe2(source: string): Engine {
  const regex = RE2JS.compile(source, RE2JS.DOTALL);
  const capturesOf = (matcher: ReturnType<RE2JS['matcher']>): Captures =>
    Array.from({ length: regex.groupCount() + 1 }, (_, group) => matcher.group(group) ?? undefined);
  return {
    test: (text) => regex.test(text),
    exec(text) {
      // Most texts do not match, which is far cheaper to learn without captures.
      const matcher = regex.test(text) ? regex.matcher(text) : undefined;
      return matcher?.find() ? capturesOf(matcher) : undefined;
    },
    replace(text, template, all) {
      let [done, from] = ['', 0];
      for (const matcher = regex.matcher(text); matcher.find(); ) {
        done += text.slice(from, matcher.start()) + expandCaptures(template, capturesOf(matcher));
        from = matcher.end();
        if (!all || from === text.length) break;
      }
      return done + text.slice(from);
    },
  };
}

class Pcre implements Regex {
  readonly literals: readonly string[];
  readonly isLinear: boolean;
  private readonly longestForV8: number;
  private readonly shortcuts: Shortcuts;
  /** These are made on first use: of thousands of redirects, most are never tried. */
  private madeForSearch: RegExp | undefined;
  private madeForShort: RegExp | undefined;
  private madeForLong: Engine | undefined;
  private madeForAllMatches: Pcre | undefined;

  constructor(
    readonly source: string,
    private readonly translation: Translation,
  ) {
    this.literals = translation.literals;
    this.isLinear = translation.isSimple || !translation.needsBacktracking;
    this.longestForV8 = longestForV8(translation);
    this.shortcuts = shortcutsOf(translation);
  }

  get forShort(): RegExp {
    this.madeForShort ??= new RegExp(this.translation.source, 's');
    return this.madeForShort;
  }

  get forLong(): Engine {
    const { source, needsBacktracking } = this.translation;
    this.madeForLong ??= needsBacktracking ? onV8WithLimit(this.forShort, this.literals) : onRe2(source);
    return this.madeForLong;
  }

  /** Undefined if only the regex itself can tell. */
  private testQuickly(text: string): boolean | undefined {
    const { prefix, isPrefixEnough, maxLength, searchSource } = this.shortcuts;
    const last = prefix.length - 1;
    if (text.length > maxLength || text.length <= last) return false;
    // Paths start alike, so the last character is the likeliest to differ.
    if (last >= 0 && text.charCodeAt(last) !== prefix.charCodeAt(last)) return false;
    if (isPrefixEnough) return text.startsWith(prefix);
    if (searchSource === undefined || text.length > this.longestForV8) return undefined;
    this.madeForSearch ??= new RegExp(searchSource, 's');
    return this.madeForSearch.test(text);
  }

  test(text: string): boolean {
    return (
      this.testQuickly(text) ?? (text.length <= this.longestForV8 ? this.forShort.test(text) : this.forLong.test(text))
    );
  }

  exec(text: string): Captures | undefined {
    if (this.testQuickly(text) === false) return undefined;
    return text.length <= this.longestForV8 ? (this.forShort.exec(text) ?? undefined) : this.forLong.exec(text);
  }

  replace(text: string, template: string, all: boolean): string {
    const { forAllMatches } = this.translation;
    if (all && forAllMatches) {
      this.madeForAllMatches ??= new Pcre(this.source, forAllMatches);
      return this.madeForAllMatches.replace(text, template, all);
    }
    return text.length <= this.longestForV8
      ? replaceOnV8(this.forShort, text, template, all)
      : this.forLong.replace(text, template, all);
  }
}

/** As httpd compiles it: on bytes, with `$` only at the end, and by default with `.` matching all. Throws `PatternError`. */
export function compilePcre(source: string, caseless = false, dotAll = true): Regex {
  const translation = translatePcre(source, { caseless, dotAll, multiline: false });
  const regex = new Pcre(source, translation);
  try {
    // Only these can still be refused by an engine, which must not come as a surprise to a visitor.
    if (translation.needsBacktracking || translation.source.includes('{')) {
      regex.forShort.test('');
      if (!translation.isSimple) regex.forLong.test('');
    }
  } catch (error) {
    throw new PatternError(error instanceof Error ? error.message : 'it is not valid');
  }
  return regex;
}

/** Puts captures in the place of `$0` to `$9`. A backslash makes the next character literal. */
export function expandCaptures(template: string, captures: Captures): string {
  if (template === '$1') return captures[1] ?? '';
  if (!template.includes('$') && !template.includes('\\')) return template;
  return template.replace(
    /\\(.)|\$(\d)/gs,
    (_, plain?: string, group?: string) => plain ?? captures[Number(group)] ?? '',
  );
}
