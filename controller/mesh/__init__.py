"""Operations on a live mesh."""
