// Runs Apache's regexes: on V8 where that is known to be quick, and otherwise on RE2, which takes linear time.

import { RE2JS } from 're2js';
import { Memo } from '../base/memo.ts';
import { detach } from '../base/strings.ts';
import { CpuLimitError, withinCpuLimit } from './cpu-limit.ts';
import { PatternError, REMEMBERED_PATTERNS } from './pattern.ts';
import { type Translation, translatePcre } from './pcre-syntax.ts';
import { type Captures, NOT_BEGUN, type Progress, type Replacement, replaceSome, type Search } from './replace.ts';
import type { Shortcuts } from './shortcuts.ts';
import { ANY_LENGTH, shortcutsOf } from './shortcuts.ts';

/** A regex of the Apache configuration. It searches; it need not match the whole text. */
export interface Regex {
  readonly source: string;
  /** Runs of text, in lower case, that every match holds. */
  readonly literals: readonly string[];
  /** Lists of such runs. Every match holds all the runs of one list. */
  alternatives(): readonly (readonly string[])[];
  /** False if it has to backtrack, under a time limit. */
  readonly isLinear: boolean;
  test(text: string): boolean;
  exec(text: string): Captures | undefined;
  /** Replaces the first match, or all. `$0` to `$9` in the template stand for the groups. */
  replace(text: string, template: string, all: boolean): string;
  /** Replaces all matches in a text that may be megabytes long. It yields wherever the caller may let others run. */
  replaceAllInSteps(text: string, template: string): Generator<undefined, string>;
}

interface Engine extends Pick<Regex, 'test' | 'exec'> {
  replaceSome(replacement: Replacement, progress: Progress): Progress;
}

/** V8 backtracks. It is given a text only if even the worst case takes no more than this many steps. */
const MAX_UNGUARDED_STEPS = 200_000;
const MAX_STEPS_WITH_LOOK_AROUND = 1_000_000;
const LONGEST_TEXT = 2 ** 16;
/** From this length on, a text's matches are replaced in steps of about `STEP_MS`. */
const LONG_TEXT = 4096;
const STEP_MS = 2;

function longestForV8({ isSimple, needsBacktracking, worstSteps }: Translation): number {
  if (isSimple) return ANY_LENGTH;
  const most = needsBacktracking ? MAX_STEPS_WITH_LOOK_AROUND : MAX_UNGUARDED_STEPS;
  let length = -1;
  for (let step = LONGEST_TEXT; step >= 1; step /= 2) if (worstSteps(length + step) <= most) length += step;
  return length;
}

function onV8(source: string): Engine {
  const [regex, global] = [new RegExp(source, 's'), new RegExp(source, 'gs')];
  return {
    test: (text) => regex.test(text),
    exec: (text) => regex.exec(text) ?? undefined,
    replaceSome(replacement, progress) {
      const search: Search = (from) => {
        global.lastIndex = from;
        const captures = global.exec(replacement.text);
        return captures ? { start: captures.index, captures } : undefined;
      };
      return replaceSome(search, replacement, progress);
    },
  };
}

/** Matching is cut off, and throws, when it takes too long. */
function onV8WithLimit({ source, literals }: Translation): Engine {
  const engine = onV8(source);
  // Backtracking is slowest on a text that does not match, and most such texts lack one of the literals.
  const mayMatch = (text: string): boolean => {
    const lower = text.toLowerCase();
    return literals.every((literal) => lower.includes(literal));
  };
  return {
    test: (text) => mayMatch(text) && withinCpuLimit(() => engine.test(text)),
    exec: (text) => (mayMatch(text) ? withinCpuLimit(() => engine.exec(text)) : undefined),
    replaceSome: (replacement, progress) =>
      progress !== NOT_BEGUN || mayMatch(replacement.text)
        ? withinCpuLimit(() => engine.replaceSome(replacement, progress))
        : { ...progress, next: undefined },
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
    replaceSome(replacement, progress) {
      const matcher = regex.matcher(replacement.text);
      const search: Search = (from) =>
        matcher.find(from) ? { start: matcher.start(), captures: capturesOf(matcher) } : undefined;
      return replaceSome(search, replacement, progress);
    },
  };
}

/** A step that has used up the time limit gets a second try, since a garbage collection may have taken its time. */
function replaceOneStep(engine: Engine, text: string, template: string, progress: Progress): Progress {
  const endsAt = performance.now() + STEP_MS;
  const replacement = { text, template, mayGoOn: () => performance.now() < endsAt };
  try {
    return engine.replaceSome(replacement, progress);
  } catch (error) {
    if (error instanceof CpuLimitError) return engine.replaceSome(replacement, progress);
    throw error;
  }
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
  private madeForReplacing: Engine | undefined;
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

  alternatives(): readonly (readonly string[])[] {
    return this.translation.alternatives();
  }

  get forShort(): RegExp {
    this.madeForShort ??= new RegExp(this.translation.source, 's');
    return this.madeForShort;
  }

  get forLong(): Engine {
    const { source, needsBacktracking } = this.translation;
    this.madeForLong ??= needsBacktracking ? onV8WithLimit(this.translation) : onRe2(source);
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
    const engine = (all ? this.forAllMatches : this).replacerFor(text);
    const { output, consumed } = engine.replaceSome({ text, template, mayGoOn: () => all }, NOT_BEGUN);
    return output + text.slice(consumed);
  }

  *replaceAllInSteps(text: string, template: string): Generator<undefined, string> {
    if (text.length < LONG_TEXT) return this.replace(text, template, true);
    const engine = this.forAllMatches.replacerFor(text);
    let progress = NOT_BEGUN;
    while (progress.next !== undefined) {
      progress = replaceOneStep(engine, text, template, progress);
      yield;
    }
    return progress.output + text.slice(progress.consumed);
  }

  private get forAllMatches(): Pcre {
    const { forAllMatches } = this.translation;
    this.madeForAllMatches ??= forAllMatches ? new Pcre(this.source, forAllMatches) : this;
    return this.madeForAllMatches;
  }

  private replacerFor(text: string): Engine {
    if (text.length > this.longestForV8) return this.forLong;
    this.madeForReplacing ??= onV8(this.translation.source);
    return this.madeForReplacing;
  }
}

const compiled = new Memo<Regex>(REMEMBERED_PATTERNS);

/** As httpd compiles it: on bytes, with `$` only at the end, and by default with `.` matching all. Throws `PatternError`. */
export function compilePcre(source: string, caseless = false, dotAll = true): Regex {
  const key = `${Number(caseless)}${Number(dotAll)}${source}`;
  // The text is copied, since a substring would keep its whole file in memory.
  return compiled.get(key) ?? compiled.set(detach(key), compileAnew(detach(source), caseless, dotAll));
}

function compileAnew(source: string, caseless: boolean, dotAll: boolean): Regex {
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
