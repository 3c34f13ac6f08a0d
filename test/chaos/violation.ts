export interface Violation {
  rule: string;
  detail: string;
}
