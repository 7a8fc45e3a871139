import type { Pattern } from './pattern.ts';

export interface PatternRule {
  readonly allow: boolean;
  readonly pattern: Pattern;
}

/** The rule that decides: in every list, the last match wins. */
export function decidingRule<Rule extends PatternRule>(rules: readonly Rule[], text: string): Rule | undefined {
  for (let index = rules.length - 1; index >= 0; index--) {
    const rule = rules[index];
    if (rule?.pattern.matches(text)) return rule;
  }
  return undefined;
}

/** No match means deny. */
export function allows(rules: readonly PatternRule[], text: string): boolean {
  return decidingRule(rules, text)?.allow ?? false;
}

/** Such as `allow glob /club/*`. A docroot's invalidation record holds this text, so its form must not change. */
export function ruleText({ allow, pattern }: PatternRule): string {
  return `${allow ? 'allow' : 'deny'} ${pattern.kind} ${pattern.source}`;
}
