"""Text as tokens: alphabets, corpora, windows and scoring."""
