"""The learning-by-doing game of Besanko, Doraszelski, Kryukov and Satterthwaite."""
